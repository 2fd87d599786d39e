/* The C library's functions that allocate. The linker sends the model's calls of NAME to __wrap_NAME. */
#include "engine.h"

#include <errno.h>
#include <stddef.h>
#include <unistd.h>
#include <wchar.h>

void *__real_calloc(size_t count, size_t size);
void *__real_realloc(void *block, size_t size);
void *__real_aligned_alloc(size_t alignment, size_t size);
void __real_free(void *block);

/* The engine's blocks are zeroed. */
static void *allocate(size_t size) { return ENGINE ? ENGINE->allocate(size, 0) : __real_calloc(1, size); }

static void *resize(void *block, size_t size) {
    return !block ? allocate(size) : ENGINE ? ENGINE->resize(block, size) : __real_realloc(block, size);
}

void *__wrap_malloc(size_t size) { return allocate(size); }

void __wrap_free(void *block) {
    if (block) (ENGINE ? ENGINE->release : __real_free)(block);
}

static size_t product(size_t count, size_t size) { return size && count > SIZE_MAX / size ? SIZE_MAX : count * size; }

void *__wrap_calloc(size_t count, size_t size) { return allocate(product(count, size)); }

void *__wrap_realloc(void *block, size_t size) {
    if (size || !block) return resize(block, size);
    __wrap_free(block);
    return NULL;
}

void *__wrap_reallocarray(void *block, size_t count, size_t size) { return __wrap_realloc(block, product(count, size)); }

void *__wrap_aligned_alloc(size_t alignment, size_t size) {
    if (!alignment || alignment & (alignment - 1)) return errno = EINVAL, NULL;
    return ENGINE ? ENGINE->allocate(size, alignment) : __real_aligned_alloc(alignment, size);
}

void *__wrap_memalign(size_t alignment, size_t size) { return __wrap_aligned_alloc(alignment, size); }

int __wrap_posix_memalign(void **block, size_t alignment, size_t size) {
    if (alignment < sizeof(void *) || alignment & (alignment - 1)) return EINVAL;
    *block = __wrap_aligned_alloc(alignment, size);
    return *block ? 0 : ENOMEM;
}

void *__wrap_valloc(size_t size) { return __wrap_aligned_alloc((size_t)getpagesize(), size); }

void *__wrap_pvalloc(size_t size) {
    size_t page = (size_t)getpagesize();
    return __wrap_valloc(product(size / page + (size % page != 0), page));
}

size_t __real_malloc_usable_size(void *block);
size_t __wrap_malloc_usable_size(void *block) { return !block ? 0 : (ENGINE ? ENGINE->block_size : __real_malloc_usable_size)(block); }

static void *copied(const void *bytes, size_t size) {
    void *copy = allocate(size);
    return copy ? memcpy(copy, bytes, size) : NULL;
}

/* Replaces a block of the C library's, which no rollback would restore. */
static void *moved_to_heap(void *block, size_t size) {
    void *copy = copied(block, size);
    __real_free(block);
    return copy;
}

wchar_t *__wrap_wcsdup(const wchar_t *text) { return copied(text, (wcslen(text) + 1) * sizeof *text); }

char *__real_realpath(const char *path, char *room);
char *__wrap_realpath(const char *path, char *room) {
    char own[PATH_MAX], *found = __real_realpath(path, room ? room : own);
    return found == own ? copied(own, strlen(own) + 1) : found;
}

char *__wrap_canonicalize_file_name(const char *path) { return __wrap_realpath(path, NULL); }

char *__real_getcwd(char *room, size_t size);
char *__wrap_getcwd(char *room, size_t size) {
    char *found = __real_getcwd(room, size);
    return found && !room ? moved_to_heap(found, size ? size : strlen(found) + 1) : found;
}

char *__real_get_current_dir_name(void);
char *__wrap_get_current_dir_name(void) {
    char *found = __real_get_current_dir_name();
    return found ? moved_to_heap(found, strlen(found) + 1) : NULL;
}

char *__wrap_strndup(const char *text, size_t most) {
    size_t length = strnlen(text, most);
    char *copy = allocate(length + 1);
    return copy ? memcpy(copy, text, length) : NULL;
}

char *__wrap_strdup(const char *text) { return __wrap_strndup(text, strlen(text)); }

int __wrap_vasprintf(char **text, const char *format, va_list values) {
    va_list again;
    va_copy(again, values);
    int length = vsnprintf(NULL, 0, format, again);
    va_end(again);
    *text = length < 0 ? NULL : allocate((size_t)length + 1);
    return *text ? vsnprintf(*text, (size_t)length + 1, format, values) : -1;
}

int __wrap_asprintf(char **text, const char *format, ...) { FORWARD_VALUES(__wrap_vasprintf(text, format, values)); }

int __wrap___asprintf_chk(char **text, int level, const char *format, ...) {
    FORWARD_VALUES(__wrap_vasprintf(text, format, values));
}

int __wrap___vasprintf_chk(char **text, int level, const char *format, va_list values) {
    return __wrap_vasprintf(text, format, values);
}

/* The C library must never resize a block of ours, and would lose one of its own if the handler were aborted. */
ssize_t __wrap_getdelim(char **line, size_t *room, int end, FILE *stream) {
    size_t length = 0;
    for (int letter; (letter = getc(stream)) != EOF;) {
        if (!*line || *room < length + 2) {
            char *longer = resize(*line, 2 * length + 120);
            if (!longer) return errno = ENOMEM, -1;
            *line = longer, *room = 2 * length + 120;
        }
        (*line)[length++] = (char)letter;
        (*line)[length] = 0;
        if (letter == (unsigned char)end) break;
    }
    return length ? (ssize_t)length : -1;
}

ssize_t __wrap___getdelim(char **line, size_t *room, int end, FILE *stream) {
    return __wrap_getdelim(line, room, end, stream);
}

ssize_t __wrap_getline(char **line, size_t *room, FILE *stream) { return __wrap_getdelim(line, room, '\n', stream); }

typedef int comparison(const void *one, const void *other, void *context);

static void merge_sort(char *items, size_t count, size_t size, comparison *compare, void *context, char *spare) {
    if (count < 2) return;
    char *right = items + count / 2 * size, *end = items + count * size, *left = spare, *left_end = spare + (right - items);
    merge_sort(items, count / 2, size, compare, context, spare);
    merge_sort(right, count - count / 2, size, compare, context, spare);
    memcpy(spare, items, (size_t)(right - items));
    for (; left < left_end; items += size) {
        char **first = right < end && compare(left, right, context) > 0 ? &right : &left;
        memcpy(items, *first, size);
        *first += size;
    }
}

/* The C library's qsort would lose its buffer whenever a handler is aborted in the comparison. */
void __wrap_qsort_r(void *items, size_t count, size_t size, comparison *compare, void *context) {
    max_align_t room[32];
    char *spare = count / 2 * size <= sizeof room ? (char *)room : allocate(count / 2 * size);
    if (!spare) tickwarp_fail("qsort has no memory");
    merge_sort(items, count, size, compare, context, spare);
    if (spare != (char *)room) __wrap_free(spare);
}

static int compare_plainly(const void *one, const void *other, void *compare) {
    return (*(int (**)(const void *, const void *))compare)(one, other);
}

void __wrap_qsort(void *items, size_t count, size_t size, int (*compare)(const void *, const void *)) {
    __wrap_qsort_r(items, count, size, compare_plainly, &compare);
}
