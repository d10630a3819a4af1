// Ending a guest without losing what was written in it.
#pragma once

#include <signal.h>
#include <stdbool.h>

// Asks process 1 for an orderly poweroff, whether that is systemd or our own init.
#define SIGNAL_POWEROFF (SIGRTMIN + 4)

enum {
    POWER_GRACE_MS = 3000 // for processes to end by themselves, before SIGKILL
};

// Waits until every filesystem is flushed. False if the root's writes did not reach its disk.
bool power_flush_disks(void);
// For process 1: ends all other processes, makes the disks safe, and cuts the power.
_Noreturn void power_shut_down(void);
// For process 1: cuts the power at once.
_Noreturn void power_cut(void);
