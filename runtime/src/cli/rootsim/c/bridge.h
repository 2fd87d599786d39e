/* The interface between the C that is linked with each model and foreign/bridge.rs. */
#pragma once
#define _GNU_SOURCE

#include "ROOT-Sim.h"

#include <string.h>
#include <time.h>

enum phase { OUTSIDE, FIRST_OR_LAST_CALL, IN_EVENT };
enum stream_op { WRITE, OPEN, CLOSE, READ, REMOVE, RENAME, COMMAND };

/* The engine's warnings go to the stream of this number, and an operation on a path names it. */
#define NO_STREAM 0

/* A stream that a handler opened is a number at or above this, not an address. */
#define FIRST_OWN_STREAM ((uint64_t)1 << 62)

struct request {
    uint64_t lps;
    double end;
    uint32_t threads;
    bool is_serial;
    bool is_silent;
    ProcessEvent_t dispatch;
    CanEnd_t can_end;
};

/* Memory that is zero when a handler first asks for it, and lasts until the handler returns. */
struct scratch {
    char *unread;
    struct tm day;
    char date[32];
    struct growing_text *texts;
};
_Static_assert(sizeof(struct scratch) <= 128, "foreign/call.rs has the size");
#define SCRATCH (ENGINE->scratch())

struct bridge {
    enum phase (*phase)(void);
    void *(*allocate)(size_t size, size_t alignment);
    void *(*resize)(void *block, size_t size);
    void (*release)(void *block);
    void (*set_state)(void *state);
    void (*send)(uint64_t to, double time, uint32_t type, const void *content, size_t size);
    uint64_t (*random)(void);
    uint32_t (*lp)(void);
    void (*stop)(void);
    void (*fail)(const char *cause);
    uint64_t (*new_stream)(void);
    bool (*stream)(uint64_t stream, enum stream_op op, const void *bytes, size_t size);
    void (*adopt)(FILE *stream);
    int (*run)(const struct request *request);
    void (*note_word)(const char *word);
    FILE *(*open_to_read)(const char *path, const char *mode);
    size_t (*block_size)(void *block);
    struct scratch *(*scratch)(void);
    void (*lock)(void);
    void (*unlock)(void);
    void (*lock_until_return)(void);
    void (*warn)(const char *function, const char *hazard);
    void (*keep_scratch)(FILE *stream);
    bool (*is_deferred)(FILE *stream);
    bool (*begin_reading)(FILE *stream, bool is_in_order);
    void (*end_reading)(FILE *stream);
};

struct link {
    /* NULL while the model's constructors run. */
    const struct bridge *bridge;
    void (*main)(void);
    void (*process_event)(void);
    void (*on_gvt)(void);
    unsigned *lps;
    /* The model's own code lies below this. */
    const char *bridge_code;
    uint64_t seed;
    /* Whether each event runs once, in order, and alone. */
    bool is_in_order;
};

extern struct link tickwarp_link;
#define ENGINE (tickwarp_link.bridge)

/* A model's own function of the same name wins. */
#define WEAK __attribute__((weak))

static inline enum phase phase(void) { return ENGINE ? ENGINE->phase() : OUTSIDE; }

static inline bool may_interleave(void) { return !tickwarp_link.is_in_order && phase() == IN_EVENT; }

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
