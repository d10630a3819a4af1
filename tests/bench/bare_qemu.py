"""The baseline for a shed's start: QEMU boots the same kernel to an init that powers off.

    bare_qemu.py VMLINUX [--cpus N] [--memory MB] [--runs N] [--kvm]

"stock" has QEMU's defaults and the least kernel line that boots. "tuned" has the qemu driver's
board, processor and kernel line (actors/vmm/qemu/command.c), which a test holds this file to.
"""
import argparse
import collections
import os
import pathlib
import resource
import statistics
import subprocess
import tempfile
import time

Timing = collections.namedtuple('Timing', 'wall cpu')  # in seconds
Setup = collections.namedtuple('Setup', 'accel machine cpu line')

TIMEOUT = 120
INIT = r'''
#include <sys/reboot.h>
int main(void) { return reboot(RB_POWER_OFF); }
'''
TSC_PROBE = r'''
#include <stdio.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>
static double ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_RAW, &now);
    return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}
int main(void)
{
    double start = ms();
    unsigned long long ticks = __rdtsc();
    usleep(100000);
    ticks = __rdtsc() - ticks;
    printf("%.0f\n", ticks / (ms() - start));
}
'''


def stock_setup(kvm, tsc_khz):
    line = 'console=ttyS0 quiet panic=-1'
    if kvm:
        return Setup('kvm', 'microvm', 'host', line)
    return Setup('tcg', 'microvm', 'qemu64',
                 f'{line} tsc=reliable no_timer_check tsc_early_khz={tsc_khz}')


def tuned_setup(kvm, tsc_khz):
    machine = 'microvm,acpi=on,rtc=on,pit=off,pic=off'
    line = ('console=ttyS0 quiet panic=-1 reboot=t random.trust_cpu=on '
            'initcall_blacklist=pci_arch_init 8250.nr_uarts=1 swiotlb=noforce '
            'cryptomgr.notests audit=0 nowatchdog')
    if kvm:
        return Setup('kvm', machine, 'host', line)
    words = subprocess.check_output(['qemu-system-x86_64', '-version'], text=True).split()
    parallel = [int(part) for part in words[3].split('.')[:2]] >= [8, 1]
    return Setup('tcg' if parallel else 'tcg,thread=single', machine,
                 'max,la57=off,erms=off,smap=off',
                 f'{line} tsc=reliable no_timer_check mitigations=off init_on_alloc=0 '
                 f'tsc_early_khz={tsc_khz} lpj={tsc_khz * 4}')


def _compile(source, program):
    subprocess.run(['cc', '-O2', '-static', '-s', '-x', 'c', '-', '-o', program],
                   input=source, text=True, check=True)


def _cpio_entry(name, mode, content):
    fields = (0, mode, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0)
    header = ('070701' + '%08x' * len(fields) % fields + name + '\0').encode()
    return b''.join(part + bytes(-len(part) % 4) for part in (header, content))


def _children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _time_boot(command):
    cpu, start = _children_cpu(), time.monotonic()
    console = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                             stderr=subprocess.STDOUT, timeout=TIMEOUT).stdout
    timing = Timing(time.monotonic() - start, _children_cpu() - cpu)
    if b'reboot: Power down' not in console:
        raise RuntimeError('the bare guest did not power off:\n' + console.decode(errors='replace'))
    return timing


def time_bare_boot(kernel, cpus=2, memory_mb=4096, runs=3, kvm=False):
    """Returns {'stock': Timing, 'tuned': Timing}: medians, from QEMU's start to its exit.

    The size defaults to a shed's. The two take turns, so a change in load falls on both.
    """
    with tempfile.TemporaryDirectory(prefix='shed-bare-') as scratch:
        init, probe, initrd = (pathlib.Path(scratch, name) for name in ('init', 'probe', 'initrd'))
        _compile(INIT, init)
        _compile(TSC_PROBE, probe)
        initrd.write_bytes(_cpio_entry('init', 0o100755, init.read_bytes()) +
                           _cpio_entry('TRAILER!!!', 0, b''))
        tsc_khz = int(subprocess.check_output([probe]))
        setups = {'stock': stock_setup(kvm, tsc_khz), 'tuned': tuned_setup(kvm, tsc_khz)}
        timings = collections.defaultdict(list)
        for _ in range(runs):
            for name, setup in setups.items():
                timings[name].append(_time_boot([
                    'qemu-system-x86_64', '-nodefaults', '-no-user-config', '-no-reboot',
                    '-display', 'none', '-serial', 'stdio', '-accel', setup.accel,
                    '-machine', setup.machine, '-cpu', setup.cpu, '-smp', str(cpus),
                    '-m', f'{memory_mb}M', '-kernel', os.fspath(kernel), '-initrd', initrd,
                    '-append', setup.line]))
    return {name: Timing(*map(statistics.median, zip(*each))) for name, each in timings.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('kernel')
    parser.add_argument('--cpus', type=int, default=2)
    parser.add_argument('--memory', type=int, default=4096, dest='memory_mb', metavar='MB')
    parser.add_argument('--runs', type=int, default=3)
    parser.add_argument('--kvm', action='store_true')
    for name, timing in time_bare_boot(**vars(parser.parse_args())).items():
        print(f'{name}: {timing.wall:.2f} s, {timing.cpu:.2f} s of CPU')


if __name__ == '__main__':
    main()
