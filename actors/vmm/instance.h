// A shed's files: instances/NAME, for its record and all that belongs to one run, and
// uppers/NAME, for its disk. These calls block.
//
// A shed exists once its folder holds neither of two marks. A create sets one before anything else
// and removes it last; a delete sets the other first. So whatever a crash interrupts is either a
// whole shed or marked as rubbish.
#pragma once

#include "base/strv.h"
#include "proto/record.h"
#include "proto/server_config.h"

typedef struct {
    char *name;
    char *dir, *record_file, *console_log;
    char *earlier_log; // the console's, of the run before
    char *upper_dir, *upper;
} instance_t;

#define autoinstance __attribute__((cleanup(instance_free)))
instance_t instance_of(const server_config_t *config, const char *name);
// Another shed of the same server.
instance_t instance_beside(const instance_t *instance, const char *name);
void instance_free(instance_t *instance);

// Lists the sheds' folders, after clearing away what a delete had all but finished.
bool instance_list(const server_config_t *config, strv_t *names, err_t *err);
// Whether a create or a delete was interrupted.
bool instance_is_rubbish(const instance_t *instance);
bool instance_load(const instance_t *instance, record_t *record, err_t *err);
// Fails if the Go shed left the machine running, which cannot be adopted nor be started twice.
bool instance_check_released(const record_t *record, err_t *err);
bool instance_save(const instance_t *instance, const record_t *record, err_t *err);
// Removes the files that a killed server was in the midst of writing.
void instance_tidy(const instance_t *instance);
// When the shed was last in use: its record's mtime in microseconds, or -1.
int64_t instance_used_at(const instance_t *instance);
// Makes that now. Unlike saving the record, this works on a full disk.
void instance_touch(const instance_t *instance);

// Makes the marked folder. It refuses to take over any file, and a failure leaves nothing.
bool instance_begin(const instance_t *instance, const record_t *record, err_t *err);
// The backend that a shed was begun on, which is known without its record; or NULL.
char *instance_backend(const instance_t *instance);
bool instance_make_upper(const instance_t *instance, int64_t bytes, err_t *err);
// Makes a flushed file the shed's disk, in one step, in place of any that it has.
bool instance_take_upper(const instance_t *instance, const char *file, err_t *err);
// Makes the disk durable and removes the mark.
bool instance_commit(const instance_t *instance, err_t *err);
// Marks the shed as rubbish, and then removes it. Its processes are ended in between.
bool instance_condemn(const instance_t *instance, err_t *err);
bool instance_remove(const instance_t *instance, err_t *err);
