/* The C library's functions that name a file, which may be waiting for writes that have not committed. */
#include "engine.h"

#include <errno.h>
#include <fcntl.h>

/* Returns whether the engine has deferred `op` to the event's commit. */
static bool defer(enum stream_op op, const char *path, const char *other) {
    char both[2 * PATH_MAX];
    int length = snprintf(both, sizeof both, "%s%c%s", path, 0, other);
    return phase() != OUTSIDE && length < (int)sizeof both && ENGINE->stream(NO_STREAM, op, both, (size_t)length);
}

int __real_remove(const char *path);
int __wrap_remove(const char *path) { return defer(REMOVE, path, "") ? 0 : __real_remove(path); }

int __real_unlink(const char *path);
int __wrap_unlink(const char *path) { return defer(REMOVE, path, "") ? 0 : __real_unlink(path); }

int __real_rename(const char *from, const char *to);
int __wrap_rename(const char *from, const char *to) { return defer(RENAME, from, to) ? 0 : __real_rename(from, to); }

#define LOOKER(name, type)                                \
    int __real_##name(const char *path, type more) WEAK;  \
    int __wrap_##name(const char *path, type more) { return note_reading(path), __real_##name(path, more); }
LOOKER(access, int)
LOOKER(stat, void *)
LOOKER(stat64, void *)
LOOKER(lstat, void *)
LOOKER(lstat64, void *)

int __real_open(const char *path, int flags, ...);
int __wrap_open(const char *path, int flags, mode_t mode) {
    if ((flags & O_ACCMODE) != O_WRONLY) note_reading(path);
    if (phase() == IN_EVENT && flags & (O_CREAT | O_TRUNC)) ENGINE->warn("open", ACTS_AT_ONCE);
    return __real_open(path, flags, mode);
}

int __wrap_open64(const char *path, int flags, mode_t mode) { return __wrap_open(path, flags, mode); }

static void note_command(const char *function, const char *command) {
    if (may_interleave())
        tickwarp_fail("the handler called %s(\"%.300s\"), which cannot be undone; use --sequential", function, command);
    if (phase() != OUTSIDE) ENGINE->stream(NO_STREAM, COMMAND, command, strlen(command));
}

int __real_system(const char *command);
int __wrap_system(const char *command) {
    if (command) note_command("system", command);
    return __real_system(command);
}

FILE *__real_popen(const char *command, const char *mode);
FILE *__wrap_popen(const char *command, const char *mode) { return note_command("popen", command), __real_popen(command, mode); }
