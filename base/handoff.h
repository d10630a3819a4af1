// Tells ThreadSanitizer of an order between two threads that it cannot see, since libzmq's queues
// take no lock and are not instrumented. In any other build these do nothing.
//
// All that a thread did before it gave an address comes before what follows a later take of it.
#pragma once

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define handoff_give(address) __tsan_release(address)
#define handoff_take(address) __tsan_acquire(address)
#else
#define handoff_give(address) ((void)(address))
#define handoff_take(address) ((void)(address))
#endif
