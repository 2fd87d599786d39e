/* The C library's exits. In a handler they fail only the handler, since its event may yet be undone. */
#include "engine.h"

#include <errno.h>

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
        if (code) tickwarp_fail("the handler called " #name "(%d)", code);                                      \
        tickwarp_fail("the handler called " #name "(0); %s() ends a run well", tickwarp_stop_function);         \
    }
EXIT(exit)
EXIT(_exit)
EXIT(_Exit)
EXIT(quick_exit)

_Noreturn void __real_abort(void);
_Noreturn void __wrap_abort(void) {
    if (phase() == OUTSIDE) __real_abort();
    tickwarp_fail("the handler called abort()");
}

/* The caller's frame is damaged, and so cannot be unwound. */
_Noreturn void __real___stack_chk_fail(void);
_Noreturn void __wrap___stack_chk_fail(void) {
    if (phase() == OUTSIDE) __real___stack_chk_fail();
    __builtin_trap();
}

_Noreturn void __real___assert_fail(const char *claim, const char *file, unsigned line, const char *function);
_Noreturn void __wrap___assert_fail(const char *claim, const char *file, unsigned line, const char *function) {
    if (phase() == OUTSIDE) __real___assert_fail(claim, file, line, function);
    tickwarp_fail("the assertion `%s` failed, in %s() at %s:%u", claim, function, file, line);
}

/* The functions of <err.h> and <error.h>, which print and may exit inside the C library. `cause` is an errno, or 0. */
static int print_err(int cause, const char *format, va_list values) {
    fprintf(stderr, "%s: ", program_invocation_short_name);
    if (format) vfprintf(stderr, format, values);
    return fprintf(stderr, "%s%s\n", cause && format ? ": " : "", cause ? strerror(cause) : "");
}

#define PRINT_ERR(cause)              \
    va_list values;                   \
    va_start(values, format);         \
    print_err(cause, format, values); \
    va_end(values)

void __wrap_warn(const char *format, ...) { PRINT_ERR(errno); }
void __wrap_warnx(const char *format, ...) { PRINT_ERR(0); }
void __wrap_vwarn(const char *format, va_list values) { print_err(errno, format, values); }
void __wrap_vwarnx(const char *format, va_list values) { print_err(0, format, values); }
void __wrap_err(int code, const char *format, ...) { PRINT_ERR(errno); __wrap_exit(code); }
void __wrap_errx(int code, const char *format, ...) { PRINT_ERR(0); __wrap_exit(code); }
void __wrap_verr(int code, const char *format, va_list values) { print_err(errno, format, values); __wrap_exit(code); }
void __wrap_verrx(int code, const char *format, va_list values) { print_err(0, format, values); __wrap_exit(code); }
void __wrap_error(int code, int cause, const char *format, ...) { PRINT_ERR(cause); if (code) __wrap_exit(code); }
