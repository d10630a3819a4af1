// Asks the processor and /dev/kvm what they can do.
#include "actors/vmm/qemu/host.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/ioctl.h>
#include <sys/utsname.h>
#include <time.h>

#if defined(__x86_64__) && defined(__linux__)

#include <cpuid.h>
#include <linux/kvm.h>
#include <x86intrin.h>

enum {
    CPUID_VMX = 1 << 5,        // in ECX of leaf 1
    CPUID_SVM = 1 << 2,        // in ECX of leaf 0x80000001
    TSC_SPAN_NS = 20000000,    // readings are good to 100 ns, so the rate is to 10 in a million
    TSC_READING_ATTEMPTS = 32, // enough that one of them is not interrupted
};

typedef struct {
    uint64_t ticks;
    int64_t ns;
} reading_t;

bool qemu_host_supported(err_t *err UNUSED)
{
    return true;
}

static bool cpu_has(unsigned leaf, unsigned ecx_bit)
{
    unsigned eax, ebx, ecx, edx;
    return __get_cpuid(leaf, &eax, &ebx, &ecx, &edx) && (ecx & ecx_bit);
}

bool qemu_host_kvm_usable(err_t *err)
{
    // Some cloud machines have a /dev/kvm without either, on which a stock kernel never boots.
    if (!cpu_has(1, CPUID_VMX) && !cpu_has(0x80000001, CPUID_SVM))
        return err_set(err, "the processor offers neither VT-x nor AMD-V");
    autoclose int kvm = open("/dev/kvm", O_RDWR | O_CLOEXEC);
    if (kvm < 0)
        return errno == EACCES ? err_set(err, "this user may not open /dev/kvm (the group kvm may)")
                               : err_errno(err, "cannot open /dev/kvm");
    // This fails while another hypervisor holds the processor.
    autoclose int vm = -1;
    while ((vm = ioctl(kvm, KVM_CREATE_VM, 0)) < 0 && errno == EINTR)
        continue;
    return vm >= 0 || err_errno(err, "/dev/kvm cannot make a VM");
}

// Reads the counter and the clock at as nearly the same instant as can be had.
static reading_t read_both(void)
{
    reading_t best = {0};
    uint64_t narrowest = UINT64_MAX;
    for (int i = 0; i < TSC_READING_ATTEMPTS; i++) {
        struct timespec now;
        uint64_t before = __rdtsc();
        // Unlike the steady clock, this one is never sped up or slowed to correct the time.
        clock_gettime(CLOCK_MONOTONIC_RAW, &now);
        uint64_t width = __rdtsc() - before;
        if (width < narrowest) {
            narrowest = width;
            best = (reading_t){before + width / 2, now.tv_sec * INT64_C(1000000000) + now.tv_nsec};
        }
    }
    return best;
}

static int64_t tsc_khz;

static void measure_tsc(void)
{
    reading_t first = read_both();
    for (struct timespec left = {.tv_nsec = TSC_SPAN_NS}; nanosleep(&left, &left) != 0;)
        continue;
    reading_t last = read_both();
    tsc_khz = (int64_t)((double)(last.ticks - first.ticks) * 1e6 / (double)(last.ns - first.ns));
}

int64_t qemu_host_tsc_khz(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, measure_tsc);
    return tsc_khz;
}

#else

bool qemu_host_supported(err_t *err)
{
    struct utsname host;
    uname(&host);
    return err_set(err, "the qemu backend runs only on Linux x86_64, and this machine is %s %s",
                   host.sysname, host.machine);
}

bool qemu_host_kvm_usable(err_t *err)
{
    return qemu_host_supported(err);
}

int64_t qemu_host_tsc_khz(void)
{
    return 0;
}

#endif

bool qemu_host_choose_kvm(const char *accel, bool *kvm, err_t *err)
{
    err_t why = {0};
    *kvm = !str_equal(accel, "tcg") && qemu_host_kvm_usable(&why);
    if (*kvm || !str_equal(accel, "kvm"))
        return true;
    return err_set(err, "qemu.accel is kvm, but %s; set it to auto to fall back on emulation",
                   why.text);
}
