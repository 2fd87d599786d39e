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

static int remove_file(const char *path, int (*at_once)(const char *path)) {
    if (defer(REMOVE_MISSING, path, "")) return errno = ENOENT, -1;
    return defer(REMOVE, path, "") ? 0 : at_once(path);
}

int __real_remove(const char *path);
int __wrap_remove(const char *path) { return remove_file(path, __real_remove); }

int __real_unlink(const char *path);
int __wrap_unlink(const char *path) { return remove_file(path, __real_unlink); }

int __real_rename(const char *from, const char *to);
int __wrap_rename(const char *from, const char *to) { return defer(RENAME, from, to) ? 0 : __real_rename(from, to); }

int __real_access(const char *path, int mode);
int __wrap_access(const char *path, int mode) { return defer(PROBE, path, ""), __real_access(path, mode); }

#define LOOKER(name, type)                                \
    int __real_##name(const char *path, type more) WEAK;  \
    int __wrap_##name(const char *path, type more) { return note_reading(path), __real_##name(path, more); }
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

/* Returns whether the engine has deferred `command`. */
static bool note_command(enum stream_op op, const char *command) {
    return phase() != OUTSIDE && ENGINE->stream(NO_STREAM, op, command, strlen(command));
}

int __real_system(const char *command);
int __wrap_system(const char *command) {
    return command && note_command(may_interleave() ? DEFERRED_COMMAND : COMMAND, command) ? 0 : __real_system(command);
}

FILE *__real_popen(const char *command, const char *mode);
FILE *__wrap_popen(const char *command, const char *mode) {
    if (may_interleave()) tickwarp_fail("the handler called popen(\"%.300s\"), which cannot be undone; use --sequential", command);
    return note_command(COMMAND, command), __real_popen(command, mode);
}
