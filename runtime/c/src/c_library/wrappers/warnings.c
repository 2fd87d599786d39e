/* The C library's functions that cannot be made right in an event. The first call of each from one gives a warning. */
#include "engine.h"

/* Each of them takes at most six integers or pointers, which pass through in their registers. */
#define WARNED(is_at_risk, hazard, name)                                                                        \
    long real_##name(long, long, long, long, long, long) __asm__("__real_" #name) WEAK;                         \
    long warned_##name(long, long, long, long, long, long) __asm__("__wrap_" #name);                            \
    long warned_##name(long a, long b, long c, long d, long e, long f) {                                        \
        if (is_at_risk) ENGINE->warn(#name, hazard);                                                            \
        return real_##name(a, b, c, d, e, f);                                                                   \
    }
#define VARIES(name) WARNED(may_interleave(), "gives another result each time that the event runs", name)
#define SHARED(name) WARNED(may_interleave(), "keeps a state or memory that no rollback restores", name)
#define ACTS(name) WARNED(phase() == IN_EVENT, ACTS_AT_ONCE, name)

VARIES(time) VARIES(clock) VARIES(gettimeofday) VARIES(clock_gettime) VARIES(timespec_get) VARIES(times) VARIES(getrusage)
VARIES(getrandom) VARIES(getentropy) VARIES(arc4random) VARIES(arc4random_uniform) VARIES(arc4random_buf)
VARIES(pthread_self) VARIES(gettid) VARIES(sched_getcpu)

SHARED(tsearch) SHARED(tdelete) SHARED(tdestroy) SHARED(hcreate) SHARED(hsearch) SHARED(hdestroy) SHARED(hcreate_r)
SHARED(hsearch_r) SHARED(hdestroy_r) SHARED(regcomp) SHARED(regfree) SHARED(glob) SHARED(globfree) SHARED(scandir)
SHARED(opendir) SHARED(readdir) SHARED(readdir64) SHARED(closedir) SHARED(read) SHARED(lseek) SHARED(lseek64) SHARED(close)
SHARED(fdopen) SHARED(pclose) SHARED(fopencookie) SHARED(mmap) SHARED(mmap64) SHARED(munmap) SHARED(sbrk)
SHARED(getopt) SHARED(getopt_long) SHARED(getopt_long_only) SHARED(argp_parse) SHARED(setlocale) SHARED(setenv) SHARED(putenv)
SHARED(unsetenv) SHARED(initstate) SHARED(setstate) SHARED(seed48) SHARED(lcong48) SHARED(l64a) SHARED(inet_ntoa)
SHARED(getpwuid) SHARED(getpwnam) SHARED(dlopen) SHARED(dlsym) SHARED(dlclose) SHARED(dlerror) SHARED(fesetround) SHARED(fesetenv)
SHARED(pthread_getspecific) SHARED(pthread_setspecific) SHARED(pthread_key_create) SHARED(pthread_cond_wait)
SHARED(pthread_cond_timedwait) SHARED(pthread_cond_signal) SHARED(pthread_cond_broadcast) SHARED(pthread_barrier_wait)
SHARED(sem_wait) SHARED(sem_trywait) SHARED(sem_post) SHARED(pthread_create) SHARED(pthread_join) SHARED(pthread_detach)
SHARED(thrd_create) SHARED(thrd_join) SHARED(GOMP_parallel)

ACTS(mkdir) ACTS(rmdir) ACTS(chdir) ACTS(chmod) ACTS(link) ACTS(symlink) ACTS(creat) ACTS(creat64) ACTS(mkstemp) ACTS(mkstemp64)
ACTS(mkdtemp) ACTS(truncate) ACTS(ftruncate) ACTS(ftruncate64) ACTS(pwrite) ACTS(pwrite64) ACTS(writev) ACTS(dup) ACTS(dup2)
ACTS(fork) ACTS(kill) ACTS(raise) ACTS(signal) ACTS(sigaction) ACTS(alarm) ACTS(__cxa_atexit) ACTS(putwchar) ACTS(fputwc)
ACTS(fputws)
