/* Streams on memory and temporary files. One that an event opens is its own, and is closed if the event is aborted. */
#include "engine.h"

#include <errno.h>

FILE *__real_tmpfile(void);
FILE *__real_fmemopen(void *bytes, size_t size, const char *mode);
FILE *__real_open_memstream(char **text, size_t *size);
FILE *__real_fopencookie(void *cookie, const char *mode, cookie_io_functions_t functions);

/* The caller holds the lock, so that the stream is not lost to preemption. Closing it must write to none of the LP's memory. */
static FILE *kept(FILE *stream, bool is_on_memory) {
    if (stream && is_on_memory) __real_setvbuf(stream, NULL, _IONBF, 0);
    if (stream) ENGINE->keep_scratch(stream);
    ENGINE->unlock();
    return stream;
}

FILE *__wrap_tmpfile(void) { return phase() == IN_EVENT ? (ENGINE->lock(), kept(__real_tmpfile(), false)) : __real_tmpfile(); }

FILE *__wrap_tmpfile64(void) { return __wrap_tmpfile(); }

FILE *__wrap_fmemopen(void *bytes, size_t size, const char *mode) {
    if (phase() != IN_EVENT) return __real_fmemopen(bytes, size, mode);
    ENGINE->lock();
    return kept(__real_fmemopen(bytes, size, mode), true);
}

/* The stream of open_memstream, whose text grows in the LP's heap. */
struct growing_text {
    FILE *stream;
    struct growing_text *next;
    char *text, **shown_text;
    size_t position, length, *shown_size;
};

static void move_to(struct growing_text *growing, size_t position) {
    if (position > growing->length || !growing->text) growing->text = resize(growing->text, (growing->length = position) + 1);
    *growing->shown_text = growing->text;
    *growing->shown_size = growing->position = position;
}

static ssize_t write_text(void *cookie, const char *bytes, size_t size) {
    struct growing_text *growing = cookie;
    move_to(growing, growing->position + size);
    memcpy(growing->text + growing->position - size, bytes, size);
    return (ssize_t)size;
}

static int seek_text(void *cookie, off64_t *offset, int whence) {
    struct growing_text *growing = cookie;
    *offset += (off64_t)(whence == SEEK_SET ? 0 : whence == SEEK_CUR ? growing->position : growing->length);
    return *offset < 0 ? (errno = EINVAL, -1) : (move_to(growing, (size_t)*offset), 0);
}

FILE *__wrap_open_memstream(char **text, size_t *size) {
    if (phase() != IN_EVENT) return __real_open_memstream(text, size);
    struct growing_text *growing = allocate(sizeof *growing);
    *growing = (struct growing_text){.next = SCRATCH->texts, .shown_text = text, .shown_size = size};
    move_to(SCRATCH->texts = growing, 0);
    ENGINE->lock();
    return growing->stream = kept(__real_fopencookie(growing, "w", (cookie_io_functions_t){.write = write_text, .seek = seek_text}), true);
}

/* Called once an event has closed `stream`. */
static void forget_text(FILE *stream) {
    for (struct growing_text **place = &SCRATCH->texts, *growing; (growing = *place); place = &growing->next) {
        if (growing->stream != stream) continue;
        growing->text[growing->position] = 0;
        *place = growing->next;
        return __wrap_free(growing);
    }
}
