/* The C library's functions that keep a state. Where events interleave, each event has a state of its own. */
#include "engine.h"

#include <time.h>

char *__real_strtok(char *text, const char *separators);
char *__wrap_strtok(char *text, const char *separators) {
    if (!may_interleave()) return __real_strtok(text, separators);
    if (!text && !SCRATCH->unread)
        tickwarp_fail("strtok() went on with a text that this event did not begin; use strtok_r, with its pointer in the LP's state");
    return strtok_r(text, separators, &SCRATCH->unread);
}

/* The C library holds a lock while it converts, so it gets no pointer that could be bad. */
#define TO_CALENDAR(name)                                                   \
    struct tm *__real_##name(const time_t *time);                           \
    struct tm *__real_##name##_r(const time_t *time, struct tm *day);       \
    struct tm *__wrap_##name##_r(const time_t *time, struct tm *day) {      \
        time_t given = *time;                                               \
        struct tm result = {0};                                             \
        if (!__real_##name##_r(&given, &result)) return NULL;               \
        /* An address in the C library would make the digest vary. */       \
        if (result.tm_zone && !strcmp(result.tm_zone, "GMT")) result.tm_zone = "GMT"; \
        return memcpy(day, &result, sizeof result);                         \
    }                                                                       \
    struct tm *__wrap_##name(const time_t *time) {                          \
        struct tm *day = may_interleave() ? &SCRATCH->day : __real_##name(&(time_t){*time}); \
        return day ? __wrap_##name##_r(time, day) : NULL;                   \
    }
TO_CALENDAR(localtime)
TO_CALENDAR(gmtime)

char *__real_asctime(const struct tm *day);
char *__wrap_asctime(const struct tm *day) { return may_interleave() ? asctime_r(day, SCRATCH->date) : __real_asctime(day); }

char *__wrap_ctime(const time_t *time) { return __wrap_asctime(__wrap_localtime(time)); }

char *__wrap_ctime_r(const time_t *time, char *text) { return asctime_r(__wrap_localtime_r(time, &(struct tm){0}), text); }

/* These set `signgam`, which all threads share. They are wrapped only for a model that reads it. */
#define SETS_SIGN(type, name)     \
    type __real_##name(type x);   \
    type __wrap_##name(type x) {  \
        if (may_interleave()) ENGINE->lock_until_return(); \
        return __real_##name(x);  \
    }
SETS_SIGN(double, lgamma)
SETS_SIGN(float, lgammaf)
SETS_SIGN(long double, lgammal)
