/* The C library's ways to end a process. In a handler they end only that, since its event may yet be undone. */
#include "bridge.h"

_Noreturn void __real_exit(int code);

_Noreturn void tickwarp_fail(const char *format, ...) {
    char cause[2048];
    va_list values;
    va_start(values, format);
    vsnprintf(cause, sizeof cause, format, values);
    va_end(values);
    if (phase() != OUTSIDE) ENGINE->fail(cause);
    fprintf(stderr, "error: %s\n", cause);
    __real_exit(1);
}

#define EXIT(name)                                                                                              \
    _Noreturn void __real_##name(int code);                                                                     \
    _Noreturn void __wrap_##name(int code) {                                                                    \
        if (phase() == OUTSIDE) __real_##name(code);                                                            \
        tickwarp_fail("the handler called " #name "(%d)%s", code, code ? "" : "; RootsimStop() ends a run well"); \
    }
EXIT(exit)
EXIT(_exit)
EXIT(_Exit)
EXIT(quick_exit)

#define ABORT(name, cause)                       \
    _Noreturn void __real_##name(void);          \
    _Noreturn void __wrap_##name(void) {         \
        if (phase() == OUTSIDE) __real_##name(); \
        tickwarp_fail(cause);                    \
    }
ABORT(abort, "the handler called abort()")
ABORT(__stack_chk_fail, "the handler overran an array on its stack")

_Noreturn void __real___assert_fail(const char *claim, const char *file, unsigned line, const char *function);
_Noreturn void __wrap___assert_fail(const char *claim, const char *file, unsigned line, const char *function) {
    if (phase() == OUTSIDE) __real___assert_fail(claim, file, line, function);
    tickwarp_fail("the assertion `%s` failed, in %s() at %s:%u", claim, function, file, line);
}
