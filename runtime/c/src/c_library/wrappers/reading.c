/* The C library's input. A rollback restores an LP's position in a stream that outlives its event. */
#include "engine.h"

#include <errno.h>
#include <stdio_ext.h>
#include <wchar.h>

int __real_fseeko(FILE *stream, off_t offset, int whence);

static bool begin_reading(FILE *stream) {
    if (is_own(stream)) tickwarp_fail("a file that a handler opened for writing cannot be read");
    if (phase() != IN_EVENT) return false;
    if (!stream) tickwarp_fail("the handler read from a stream that is NULL");
    bool is_in_order = tickwarp_link.is_in_order;
    return (!is_in_order || __fwritable(stream)) && ENGINE->begin_reading(stream, is_in_order);
}

/* The body of a function that may move `stream` on. */
#define READING(call)                         \
    bool is_lasting = begin_reading(stream);  \
    __auto_type result = call;                \
    if (is_lasting) ENGINE->end_reading(stream); \
    return result

#define READER(type, name, parameters, arguments) \
    type __real_##name parameters;                \
    type __wrap_##name parameters { READING(__real_##name arguments); }
READER(int, getc, (FILE *stream), (stream))
READER(int, fgetc, (FILE *stream), (stream))
READER(int, getc_unlocked, (FILE *stream), (stream))
READER(int, fgetc_unlocked, (FILE *stream), (stream))
READER(int, getw, (FILE *stream), (stream))
READER(char *, fgets, (char *line, int room, FILE *stream), (line, room, stream))
READER(char *, fgets_unlocked, (char *line, int room, FILE *stream), (line, room, stream))
READER(size_t, fread, (void *bytes, size_t size, size_t count, FILE *stream), (bytes, size, count, stream))
READER(size_t, fread_unlocked, (void *bytes, size_t size, size_t count, FILE *stream), (bytes, size, count, stream))

int __wrap_getchar(void) { return __wrap_getc(stdin); }

int __wrap_getchar_unlocked(void) { return __wrap_getc(stdin); }

int __real_ungetc(int letter, FILE *stream);
int __wrap_ungetc(int letter, FILE *stream) {
    if (letter == EOF || !begin_reading(stream)) return __real_ungetc(letter, stream);
    /* Only a position is restored, so the letter must be the file's. */
    if (__real_fseeko(stream, -1, SEEK_CUR) || __real_getc(stream) != (unsigned char)letter)
        tickwarp_fail("ungetc() can put back only what was just read, in a file that outlives the event");
    __real_ungetc(letter, stream);
    ENGINE->end_reading(stream);
    return (unsigned char)letter;
}

/* A stream whose writes are deferred has no end and no error. */
#define INDICATOR(type, name, call)                                                     \
    type __real_##name(FILE *stream);                                                   \
    int tickwarp_##name(FILE *stream) __asm__("__wrap_" #name);                         \
    int tickwarp_##name(FILE *stream) {                                                 \
        if (is_own(stream) || (!__freadable(stream) && is_deferred(stream))) return 0;  \
        READING(call);                                                                  \
    }
INDICATOR(int, feof, __real_feof(stream))
INDICATOR(int, feof_unlocked, __real_feof_unlocked(stream))
INDICATOR(void, clearerr, (__real_clearerr(stream), 0))
INDICATOR(void, clearerr_unlocked, (__real_clearerr_unlocked(stream), 0))

/* These would act at once, and so before the writes that wait for their commit. */
static void refuse_if_written(FILE *stream, const char *function) {
    if (is_own(stream) || (phase() != OUTSIDE && __fwritable(stream) && is_deferred(stream)))
        tickwarp_fail("%s() cannot be used on a file that handlers write to", function);
}

#define SEEKER(type, name, parameters, arguments) \
    type __real_##name parameters;                \
    type __wrap_##name parameters {               \
        refuse_if_written(stream, #name);         \
        READING(__real_##name arguments);         \
    }
SEEKER(long, ftell, (FILE *stream), (stream))
SEEKER(off_t, ftello, (FILE *stream), (stream))
SEEKER(off64_t, ftello64, (FILE *stream), (stream))
SEEKER(int, fseek, (FILE *stream, long offset, int whence), (stream, offset, whence))
SEEKER(int, fseeko, (FILE *stream, off_t offset, int whence), (stream, offset, whence))
SEEKER(int, fseeko64, (FILE *stream, off64_t offset, int whence), (stream, offset, whence))
SEEKER(int, fgetpos, (FILE *stream, fpos_t *position), (stream, position))
SEEKER(int, fgetpos64, (FILE *stream, fpos64_t *position), (stream, position))
SEEKER(int, fsetpos, (FILE *stream, const fpos_t *position), (stream, position))
SEEKER(int, fsetpos64, (FILE *stream, const fpos64_t *position), (stream, position))

void __real_rewind(FILE *stream);
void __wrap_rewind(FILE *stream) {
    refuse_if_written(stream, "rewind");
    bool is_lasting = begin_reading(stream);
    __real_rewind(stream);
    if (is_lasting) ENGINE->end_reading(stream);
}

FILE *__real_freopen(const char *path, const char *mode, FILE *stream);
FILE *__wrap_freopen(const char *path, const char *mode, FILE *stream) {
    refuse_if_written(stream, "freopen");
    if (phase() == IN_EVENT && (*mode != 'r' || begin_reading(stream)))
        tickwarp_fail("freopen() cannot be undone; use fclose and fopen");
    if (path && *mode == 'r') note_reading(path);
    return __real_freopen(path, mode, stream);
}

FILE *__wrap_freopen64(const char *path, const char *mode, FILE *stream) { return __wrap_freopen(path, mode, stream); }

/* Moves what the first `count` conversions have allocated, as %ms does, to the LP's heap. */
static int keep_scanned(int count, const char *format, va_list values) {
    for (int done = 0; phase() != OUTSIDE && done < count && (format = strchr(format, '%'));) {
        char *rest;
        size_t place = strtoul(++format, &rest, 10);
        bool is_numbered = *rest == '$';
        if (is_numbered) format = rest + 1;
        size_t flags = strspn(format, "*'I0123456789mhlLqjzt"), width = strtoul(format + strspn(format, "*'I"), NULL, 10);
        bool is_wide = memchr(format, 'l', flags), allocates = memchr(format, 'm', flags), skips = memchr(format, '*', flags);
        char conversion = format[flags];
        format += flags + (conversion != 0);
        /* A set may begin with its own closing bracket. */
        if (conversion == '[') format = strchrnul(format + (*format == '^') + (format[*format == '^'] == ']'), ']');
        if (conversion == '%' || skips) continue;
        void **target = NULL;
        if (is_numbered) {
            va_list all;
            va_copy(all, values);
            while (place--) target = va_arg(all, void **);
            va_end(all);
        } else {
            target = va_arg(values, void **);
        }
        done += conversion != 'n';
        if (!allocates) continue;
        is_wide |= conversion == 'S' || conversion == 'C';
        if ((conversion | 32) == 'c' && width > 1) tickwarp_fail("%%%zumc does not tell how much it read; use %%ms or a buffer", width);
        size_t length = (conversion | 32) == 'c' ? 1 : 1 + (is_wide ? wcslen(*target) : strlen(*target));
        *target = moved_to_heap(*target, length * (is_wide ? sizeof(wchar_t) : 1));
    }
    return count;
}

/* The C library has a set of these for each standard of C. */
#define SCANNERS(standard)                                                                                    \
    int __real_##standard##vfscanf(FILE *stream, const char *format, va_list values);                         \
    int __real_##standard##vsscanf(const char *text, const char *format, va_list values);                     \
    int __wrap_##standard##vfscanf(FILE *stream, const char *format, va_list values) {                        \
        va_list again;                                                                                        \
        va_copy(again, values);                                                                               \
        bool is_lasting = begin_reading(stream);                                                              \
        int count = keep_scanned(__real_##standard##vfscanf(stream, format, values), format, again);          \
        va_end(again);                                                                                        \
        if (is_lasting) ENGINE->end_reading(stream);                                                          \
        return count;                                                                                         \
    }                                                                                                         \
    int __wrap_##standard##vsscanf(const char *text, const char *format, va_list values) {                    \
        va_list again;                                                                                        \
        va_copy(again, values);                                                                               \
        int count = __real_##standard##vsscanf(text, format, values);                                         \
        if (strchr(format, 'm')) keep_scanned(count, format, again);                                          \
        va_end(again);                                                                                        \
        return count;                                                                                         \
    }                                                                                                         \
    int __wrap_##standard##vscanf(const char *format, va_list values) {                                       \
        return __wrap_##standard##vfscanf(stdin, format, values);                                             \
    }                                                                                                         \
    int __wrap_##standard##scanf(const char *format, ...) {                                                   \
        FORWARD_VALUES(__wrap_##standard##vfscanf(stdin, format, values));                                    \
    }                                                                                                         \
    int __wrap_##standard##fscanf(FILE *stream, const char *format, ...) {                                    \
        FORWARD_VALUES(__wrap_##standard##vfscanf(stream, format, values));                                   \
    }                                                                                                         \
    int __wrap_##standard##sscanf(const char *text, const char *format, ...) {                                \
        FORWARD_VALUES(__wrap_##standard##vsscanf(text, format, values));                                     \
    }
SCANNERS()
SCANNERS(__isoc99_)
#if __GLIBC_PREREQ(2, 38)
SCANNERS(__isoc23_)
#endif
