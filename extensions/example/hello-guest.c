// The guest's half of the example: asks the host for a greeting, prints it, and says thanks.
#include <stdio.h>

#include <shed.h>

int main(void)
{
    shed_error_t *error = NULL;
    shed_publisher_t *bus = shed_publisher_new(NULL, &error);
    shed_envelope_t *response = bus ? shed_publisher_request(bus, "hello", "{}", 0, &error) : NULL;
    bool done = response && shed_publisher_event(bus, "hello", "\"thanks\"", &error);
    if (done)
        puts(shed_envelope_payload(response));
    else
        fprintf(stderr, "%s: %s\n", shed_error_code(error), shed_error_message(error));
    shed_envelope_free(response);
    shed_error_free(error);
    shed_publisher_free(bus);
    return done ? 0 : 1;
}
