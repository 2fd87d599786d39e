/* The interface between the wrappers of the C library and call/services.rs. */
#pragma once
#define _GNU_SOURCE

#include <limits.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum phase { OUTSIDE, FIRST_OR_LAST_CALL, IN_EVENT };
enum stream_op { WRITE, OPEN, CLOSE, READ, REMOVE, RENAME, PROBE, REMOVE_MISSING, COMMAND, DEFERRED_COMMAND };

/* The engine's warnings go to the stream of this number, and an operation on a path names it. */
#define NO_STREAM 0

/* A stream that a handler opened is a number at or above this, not an address. */
#define FIRST_OWN_STREAM ((uint64_t)1 << 62)

/* Memory that is zero when a handler first asks for it, and lasts until the handler returns. */
struct scratch {
    char *unread;
    struct tm day;
    char date[32];
    struct growing_text *texts;
};
_Static_assert(sizeof(struct scratch) <= 128, "call/context.rs has the size");
#define SCRATCH (ENGINE->scratch())

struct services {
    enum phase (*phase)(void);
    uint32_t (*lp)(void);
    uint64_t (*random)(void);
    void (*fail)(const char *cause);
    void (*warn)(const char *function, const char *hazard);
    struct scratch *(*scratch)(void);
    void (*lock)(void);
    void (*unlock)(void);
    void (*lock_until_return)(void);
    void *(*allocate)(size_t size, size_t alignment);
    void *(*resize)(void *block, size_t size);
    void (*release)(void *block);
    size_t (*block_size)(void *block);
    uint64_t (*new_stream)(void);
    bool (*stream)(uint64_t stream, enum stream_op op, const void *bytes, size_t size);
    void (*adopt)(FILE *stream);
    FILE *(*open_to_read)(const char *path, const char *mode);
    void (*keep_scratch)(FILE *stream);
    bool (*is_deferred)(FILE *stream);
    bool (*begin_reading)(FILE *stream, bool is_in_order);
    void (*end_reading)(FILE *stream);
};

struct link {
    /* NULL while the model's constructors run. */
    const struct services *services;
    /* The model's own code lies below this. */
    const char *wrappers;
    /* Whether each event runs once, in order, and alone. */
    bool is_in_order;
};

extern struct link tickwarp_link;
#define ENGINE (tickwarp_link.services)

/* What a handler calls to end the run, in the model's interface. */
extern const char tickwarp_stop_function[];

/* A model's own function of the same name wins. */
#define WEAK __attribute__((weak))

static inline enum phase phase(void) { return ENGINE ? ENGINE->phase() : OUTSIDE; }

static inline bool may_interleave(void) { return !tickwarp_link.is_in_order && phase() == IN_EVENT; }

/* Above 0 and below 1. */
static inline double in_unit_interval(uint64_t bits) { return ((double)(bits >> 12) + 0.5) * 0x1p-52; }

#define ACTS_AT_ONCE "acts at once, even if the event is undone, and before any output that has yet to commit"

/* Fails the handler, or outside one ends the program. */
_Noreturn void tickwarp_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* The body of a function that takes `format, ...` and passes them on as `values`. */
#define FORWARD_VALUES(call)    \
    va_list values;             \
    va_start(values, format);   \
    int result = call;          \
    va_end(values);             \
    return result
