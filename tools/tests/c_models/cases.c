/* One case for each value of the parameter `case`. Each LP has an event at each whole time up to 5. */
#include <ROOT-Sim.h>
#include <fcntl.h>
#include <pthread.h>
#include <search.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

struct state { int events; FILE *log; char *grown; void *tree; };
static const char *chosen;
static FILE *shared;
static pthread_once_t once = PTHREAD_ONCE_INIT;

static bool is(const char *name) { return !strcmp(chosen, name); }

static int compare(const void *one, const void *other) { return one != other; }

static void write_file(const char *path) {
    FILE *file = fopen(path, "w");
    fputs("new", file), fclose(file);
}

static void trap(void) { *(volatile int *)8 = 1; }

static void begin(unsigned me, void *words, struct state *state) {
    chosen = GetParameterString(words, "case");
    if ((is("shared") || is("system_tail")) && !me) shared = fopen("input", "r");
    if (is("stdout")) state->log = stdout;
    if (is("tidy")) printf("%d\n", remove(me ? "absent" : "input")), write_file("log");
    if (is("command")) write_file("log"), system("cat log");
    if (is("sum") && !me) printf("%g\n", GetParameterDouble(words, "a") + GetParameterDouble(words, "b"));
}

void ProcessEvent(unsigned me, simtime_t now, int type, void *content, unsigned size, struct state *state) {
    if (type == 2) return (void)printf("%u %d\n", size, *(int *)content);
    if (now < 5 || is("grow")) ScheduleNewEvent(me, now + 1, 1, NULL, 0);
    if (type == INIT) return SetState(state = calloc(1, sizeof *state)), begin(me, content, state);
    state->events++;
    if (is("read_back") && me == 0 && now == 1) write_file("spill");
    if (is("read_back") && me == 1 && now == 3 && (state->log = fopen("./spill", "r"))) fclose(state->log), state->log = NULL;
    if (is("exists") && access("spill", F_OK)) write_file("spill");
    if (is("overwrite") && me == 0 && now == 1) fclose(fopen("input", "r"));
    if (is("overwrite") && me == 0 && now == 4) write_file("input");
    if (is("remove") && now == 1) printf("%d\n", remove("absent"));
    if (is("remove_twice") && me == 0 && now == 1) write_file("spill"), printf("%d\n", remove("spill")), remove("spill");
    if (is("append") && now == 1) printf("%d\n", access("input", F_OK)), fclose(fopen("input", "a"));
    if (is("once") && now == 1) pthread_once(&once, trap);
    if (is("rename")) rename("absent", "present");
    if (is("system") && now < 3) system(me ? "echo b >>spill" : "echo a >>spill");
    if (is("system_fails")) system("exit 3");
    if (is("system_read") && me == 0 && now == 1) system("echo >spill"), access("spill", F_OK);
    if (is("system_tail") && me == 0 && now == 1) system("echo more >>input");
    if (is("regenerate") && me == 0 && now == 1) remove("spill"), system("echo made >spill"), printf("%d\n", access("/bin/sh", X_OK));
    if (is("fresh") && me == 0) printf("%d ", remove("spill")), write_file("spill"), printf("%d\n", remove("spill")), write_file("spill");
    if (is("system_link") && me == 0 && now == 1) system("ln -s input spill"), access("spill", F_OK);
    if (is("remove_again") && me == 0 && now == 1) remove("spill"), system("echo >spill"), printf("%d\n", remove("spill"));
    if (is("popen")) pclose(popen("true", "r"));
    if (is("late_command")) write_file("log"), system("cat ./log");
    if (is("update") && me == 0 && now == 1) {
        FILE *file = fopen("input", "r+");
        for (size = 0; !feof(file) && size < 99; size++) getc(file);
        printf("%u\n", size), fclose(file);
    }
    if (is("shared") && (size = (unsigned)getc(shared)) && now > 1) printf("%c\n", size);
    if (is("stdin")) printf("%d\n", getchar());
    if (is("strtok") && now == 1) strtok(strdup("a b c d e f g h i j"), " ");
    if (is("strtok") && now > 1) puts(strtok(NULL, " "));
    if (is("clock")) time(NULL);
    if (is("tree")) tsearch(NULL, &state->tree, compare);
    if (is("mkdir")) mkdir("made", 0700);
    if (is("nobody")) ScheduleNewEvent(GetReceiver(TOPOLOGY_RING, DIRECTION_N), now, 2, NULL, 0);
    if (is("zeros") && now == 1) ScheduleNewEvent(me, now, 2, NULL, sizeof(int));
    if (is("grow")) state->grown = realloc(state->grown, (size_t)now * 1000), state->grown[(size_t)now * 1000 - 1] = 1;
    if (is("loop") && now == 2) for (close(creat("looping", 0600));;);
}

bool OnGVT(unsigned me, struct state *state) { return is("votes") && state->events == 1 + (int)me; }
