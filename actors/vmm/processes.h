// The processes of one shed, each known by a file ROLE.pid in its folder.
#pragma once

#include "actors/vmm/driver.h"
#include "actors/vmm/instance.h"
#include "base/daemon.h"

// As daemon_find(): in all of these, a process that cannot be looked at counts as running.
bool processes_find(const instance_t *instance, const char *role, daemon_t *found);
bool processes_run(const instance_t *instance, const char *role);
// Copies the main process's state into the record, and tells whether that changed it.
bool processes_observe(const instance_t *instance, record_t *record);
// Whether a process was started in this role and has exited.
bool processes_lost(const instance_t *instance, const char *role);
// Waits for a process to exit, and tells whether it has.
bool processes_wait(const instance_t *instance, const char *role, int64_t timeout_ms);
// Starts the process that writes a fresh console log, and returns the descriptor that feeds it.
int processes_start_console(const instance_t *instance, err_t *err);
// Ends them all, with no regard for the guest.
bool processes_end(const instance_t *instance, err_t *err);
