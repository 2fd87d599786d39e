/* The C library's output. What a handler writes goes to the engine, which passes it on when the event commits. */
#include "engine.h"

#include <errno.h>
#include <stdio_ext.h>

size_t __real_fwrite(const void *bytes, size_t size, size_t count, FILE *stream);
ssize_t __real_write(int descriptor, const void *bytes, size_t size);
FILE *__real_fopen(const char *path, const char *mode);
int __real_fclose(FILE *stream);

static uint64_t number_of(FILE *stream) { return stream == stdout ? 1 : stream == stderr ? 2 : (uintptr_t)stream; }

static bool is_own(FILE *stream) { return (uintptr_t)stream >= FIRST_OWN_STREAM; }

/* Whether what the running handler writes to an open stream waits for its commit. */
static bool is_deferred(FILE *stream) { return phase() != OUTSIDE && (number_of(stream) <= 2 || ENGINE->is_deferred(stream)); }

/* Fails the handler, or its commit, if it would miss what handlers have written to the file. */
static void note_reading(const char *path) {
    if (phase() != OUTSIDE) ENGINE->stream(NO_STREAM, READ, path, strlen(path));
}

static void forget_text(FILE *stream);

static bool put(FILE *stream, const void *bytes, size_t size) {
    if (!stream && phase() != OUTSIDE) tickwarp_fail("the handler wrote to a stream that is NULL");
    return (ENGINE && ENGINE->stream(number_of(stream), WRITE, bytes, size)) || __real_fwrite(bytes, 1, size, stream) == size;
}

/* Long text goes in the LP's heap, which is restored if the handler is aborted. */
int __wrap_vfprintf(FILE *stream, const char *format, va_list values) {
    char room[1024], *text = room;
    va_list again;
    va_copy(again, values);
    int length = vsnprintf(room, sizeof room, format, values);
    if (length >= (int)sizeof room && (text = malloc((size_t)length + 1))) vsnprintf(text, (size_t)length + 1, format, again);
    va_end(again);
    bool is_written = length >= 0 && text && put(stream, text, (size_t)length);
    if (text != room) free(text);
    return is_written ? length : -1;
}

int __wrap_vprintf(const char *format, va_list values) { return __wrap_vfprintf(stdout, format, values); }

int __wrap_printf(const char *format, ...) { FORWARD_VALUES(__wrap_vfprintf(stdout, format, values)); }

int __wrap_fprintf(FILE *stream, const char *format, ...) { FORWARD_VALUES(__wrap_vfprintf(stream, format, values)); }

int __wrap___printf_chk(int level, const char *format, ...) { FORWARD_VALUES(__wrap_vfprintf(stdout, format, values)); }

int __wrap___fprintf_chk(FILE *stream, int level, const char *format, ...) {
    FORWARD_VALUES(__wrap_vfprintf(stream, format, values));
}

int __wrap___vprintf_chk(int level, const char *format, va_list values) { return __wrap_vfprintf(stdout, format, values); }

int __wrap___vfprintf_chk(FILE *stream, int level, const char *format, va_list values) {
    return __wrap_vfprintf(stream, format, values);
}

size_t __wrap_fwrite(const void *bytes, size_t size, size_t count, FILE *stream) {
    return size && put(stream, bytes, size * count) ? count : 0;
}

int __wrap_fputs(const char *text, FILE *stream) { return put(stream, text, strlen(text)) ? 1 : EOF; }

int __wrap_fputc(int letter, FILE *stream) {
    unsigned char byte = (unsigned char)letter;
    return put(stream, &byte, 1) ? byte : EOF;
}

int __wrap_putc(int letter, FILE *stream) { return __wrap_fputc(letter, stream); }

int __wrap_putchar(int letter) { return __wrap_fputc(letter, stdout); }

int __wrap_puts(const char *text) { return __wrap_fprintf(stdout, "%s\n", text); }

size_t __wrap_fwrite_unlocked(const void *bytes, size_t size, size_t count, FILE *stream) {
    return __wrap_fwrite(bytes, size, count, stream);
}

int __wrap_fputs_unlocked(const char *text, FILE *stream) { return __wrap_fputs(text, stream); }

int __wrap_fputc_unlocked(int letter, FILE *stream) { return __wrap_fputc(letter, stream); }

int __wrap_putc_unlocked(int letter, FILE *stream) { return __wrap_fputc(letter, stream); }

int __wrap_putchar_unlocked(int letter) { return __wrap_fputc(letter, stdout); }

void __wrap_perror(const char *what) {
    const char *cause = strerror(errno);
    __wrap_fprintf(stderr, "%s%s%s\n", what ? what : "", what && *what ? ": " : "", cause);
}

ssize_t __wrap_write(int descriptor, const void *bytes, size_t size) {
    bool is_standard = descriptor == 1 || descriptor == 2;
    if (is_standard && phase() != OUTSIDE) return ENGINE->stream((uint64_t)descriptor, WRITE, bytes, size), (ssize_t)size;
    if (phase() == IN_EVENT) tickwarp_fail("the handler called write() on a file, which cannot be undone; use fopen");
    return __real_write(descriptor, bytes, size);
}

int __wrap_vdprintf(int descriptor, const char *format, va_list values) {
    char *text;
    int length = vasprintf(&text, format, values);
    if (length < 0) return -1;
    length = (int)__wrap_write(descriptor, text, (size_t)length);
    free(text);
    return length;
}

int __wrap_dprintf(int descriptor, const char *format, ...) { FORWARD_VALUES(__wrap_vdprintf(descriptor, format, values)); }

FILE *__wrap_fopen(const char *path, const char *mode) {
    if (phase() == OUTSIDE) {
        FILE *stream = __real_fopen(path, mode);
        if (stream && ENGINE) ENGINE->adopt(stream);
        return stream;
    }
    if (*mode == 'r') return note_reading(path), ENGINE->open_to_read(path, mode);
    char both[PATH_MAX + 16];
    int length = snprintf(both, sizeof both, "%s%c%s", mode, 0, path);
    if (length >= (int)sizeof both) return errno = ENAMETOOLONG, NULL;
    uint64_t stream = ENGINE->new_stream();
    ENGINE->stream(stream, OPEN, both, (size_t)length);
    return (FILE *)(uintptr_t)stream;
}

FILE *__wrap_fopen64(const char *path, const char *mode) { return __wrap_fopen(path, mode); }

int __wrap_fclose(FILE *stream) {
    if (!stream && phase() != OUTSIDE) tickwarp_fail("the handler closed a stream that is NULL");
    if (!ENGINE || !ENGINE->stream(number_of(stream), CLOSE, NULL, 0)) return __real_fclose(stream);
    if (phase() == IN_EVENT) forget_text(stream);
    return 0;
}

/* These have nothing to do where the engine buffers. */
#define NOOP(type, name, parameters, arguments)  \
    type __real_##name parameters;               \
    type __wrap_##name parameters { return is_own(stream) || phase() != OUTSIDE ? (type)0 : __real_##name arguments; }
/* The model's own buffer would be a global that each commit changes. */
NOOP(int, setvbuf, (FILE *stream, char *buffer, int mode, size_t size), (stream, NULL, mode, size))
NOOP(void, setlinebuf, (FILE *stream), (stream))

void __wrap_setbuf(FILE *stream, char *buffer) { __wrap_setvbuf(stream, NULL, buffer ? _IOFBF : _IONBF, BUFSIZ); }

int __real_fflush(FILE *stream);
int __wrap_fflush(FILE *stream) {
    return is_own(stream) || (stream ? is_deferred(stream) : phase() != OUTSIDE) ? 0 : __real_fflush(stream);
}

int __wrap_fflush_unlocked(FILE *stream) { return __wrap_fflush(stream); }

int __real_ferror(FILE *stream);
int __wrap_ferror(FILE *stream) { return is_own(stream) ? 0 : __real_ferror(stream); }

int __wrap_ferror_unlocked(FILE *stream) { return __wrap_ferror(stream); }

int __real_fileno(FILE *stream);
int __wrap_fileno(FILE *stream) {
    if (is_own(stream)) tickwarp_fail("fileno() cannot be used on a file that a handler opened for writing");
    return __real_fileno(stream);
}
