/* The parameters and the errors of the interface of 2016. */
#include "bridge.h"

static char **find(void *words, const char *name) {
    for (char **word = words; word && *word; word++)
        if (strcmp(*word, name) == 0) return BRIDGE->note_word(*word), word;
    return NULL;
}

static char *value_of(void *words, const char *name) {
    char **word = find(words, name);
    if (!word) fprintf(stderr, "warning: the parameter %s is not set\n", name);
    if (word && !word[1]) tickwarp_fail("the parameter %s needs a value after it", name);
    return word ? (BRIDGE->note_word(word[1]), word[1]) : NULL;
}

static bool read_number(const char *text, bool is_whole, double *number) {
    char *end;
    *number = is_whole ? (double)strtoll(text, &end, 10) : strtod(text, &end);
    return *text && !*end && (!is_whole || (*number >= INT_MIN && *number <= INT_MAX));
}

static double parameter_number(void *words, const char *name, bool is_whole) {
    const char *text = value_of(words, name);
    double number = -1;
    if (text && !read_number(text, is_whole, &number))
        tickwarp_fail("the parameter %s must be %s, not \"%s\"", name, is_whole ? "an int" : "a number", text);
    return number;
}

double tickwarp_parse(const char *text, bool is_whole) {
    double number;
    if (!read_number(text, is_whole, &number)) fprintf(stderr, "warning: \"%s\" is not a number\n", text);
    return number;
}

WEAK bool IsParameterPresent(void *words, const char *name) { return find(words, name); }

WEAK int GetParameterInt(void *words, const char *name) { return (int)parameter_number(words, name, true); }

WEAK float GetParameterFloat(void *words, const char *name) { return (float)parameter_number(words, name, false); }

WEAK double GetParameterDouble(void *words, const char *name) { return parameter_number(words, name, false); }

WEAK char *GetParameterString(void *words, const char *name) { return value_of(words, name); }

WEAK bool GetParameterBool(void *words, const char *name) {
    const char *text = value_of(words, name);
    return text && strcmp(text, "true") == 0;
}

WEAK void rootsim_error(bool is_fatal, const char *format, ...) {
    char text[1024];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    if (is_fatal) tickwarp_fail("%s", text);
    fprintf(stderr, "warning: %s", text);
}
