/*
 * The locks of the C library and of OpenMP. An event that was preempted would keep its lock, and could hang the run.
 * So where events interleave, the engine's one lock stands for all of them. Its holder is not preempted, and loses it at a fault.
 */
#include "engine.h"

/* A weak function is missing if the model is linked without OpenMP. */
#define LOCK(name, action, result)                                       \
    int __real_##name(void *lock) WEAK;                                  \
    int __wrap_##name(void *lock) {                                      \
        if (may_interleave()) return ENGINE->action(), result;           \
        return __real_##name ? __real_##name(lock) : result;             \
    }
#define PAIR(take, give) LOCK(take, lock, 0) LOCK(give, unlock, 0)

PAIR(pthread_mutex_lock, pthread_mutex_unlock)
LOCK(pthread_mutex_trylock, lock, 0)
PAIR(pthread_spin_lock, pthread_spin_unlock)
LOCK(pthread_spin_trylock, lock, 0)
PAIR(pthread_rwlock_rdlock, pthread_rwlock_unlock)
LOCK(pthread_rwlock_wrlock, lock, 0)
LOCK(pthread_rwlock_tryrdlock, lock, 0)
LOCK(pthread_rwlock_trywrlock, lock, 0)
PAIR(mtx_lock, mtx_unlock)
LOCK(mtx_trylock, lock, 0)
PAIR(omp_set_lock, omp_unset_lock)
LOCK(omp_test_lock, lock, 1)
PAIR(omp_set_nest_lock, omp_unset_nest_lock)
LOCK(omp_test_nest_lock, lock, 1)
PAIR(GOMP_critical_start, GOMP_critical_end)
PAIR(GOMP_critical_name_start, GOMP_critical_name_end)
PAIR(GOMP_atomic_start, GOMP_atomic_end)

#define TIMED_LOCK(name)                                       \
    int __real_##name(void *lock, const void *deadline) WEAK;  \
    int __wrap_##name(void *lock, const void *deadline) { return may_interleave() ? (ENGINE->lock(), 0) : __real_##name(lock, deadline); }
TIMED_LOCK(pthread_mutex_timedlock)
TIMED_LOCK(pthread_rwlock_timedrdlock)
TIMED_LOCK(pthread_rwlock_timedwrlock)
TIMED_LOCK(mtx_timedlock)

/* The C library gets a copy of the flag, since a fault in the routine would leave that busy for good. */
#define ONCE(name)                                                  \
    int __real_##name(int *flag, void (*routine)(void)) WEAK;       \
    int __wrap_##name(int *flag, void (*routine)(void)) {           \
        if (!may_interleave()) return __real_##name(flag, routine); \
        ENGINE->lock();                                             \
        int copy = 0, *used = *flag ? flag : &copy;                 \
        int result = __real_##name(used, routine);                  \
        if (copy) *flag = copy;                                     \
        ENGINE->unlock();                                           \
        return result;                                              \
    }
ONCE(pthread_once)
ONCE(call_once)

/* An event's output stays together in any case. */
NOOP(void, flockfile, (FILE *stream), (stream))
NOOP(void, funlockfile, (FILE *stream), (stream))
NOOP(int, ftrylockfile, (FILE *stream), (stream))
