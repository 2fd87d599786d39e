/*
 * The interfaces of ROOT-Sim, as tickwarp serves them. See docs/c-models.md.
 *
 * Both are declared, unless TICKWARP_ROOTSIM is 3 or 2016. `tickwarp cc` sets it for a model
 * that has its own use for a name of the other interface.
 */
#ifndef TICKWARP_ROOT_SIM_H
#define TICKWARP_ROOT_SIM_H

#include <float.h>
#include <limits.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

typedef double simtime_t;

/* Sends a copy of the content to an LP, for a time that is now or later. */
void ScheduleNewEvent(uint64_t to, simtime_t time, unsigned type, const void *content, unsigned size);

/* Sets the pointer that this LP's handler gets from now on. */
void SetState(void *state);

#if !defined(TICKWARP_ROOTSIM) || TICKWARP_ROOTSIM == 3
/* ROOT-Sim/core 3. The model has a main, which calls RootsimInit and then RootsimRun. */

#define SIMTIME_MAX DBL_MAX

typedef uint64_t lp_id_t;
typedef void (*ProcessEvent_t)(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state);
typedef bool (*CanEnd_t)(lp_id_t me, const void *state);

enum rootsim_event { LP_INIT = 65534, LP_FINI = 65535 };
enum log_level { LOG_TRACE, LOG_DEBUG, LOG_INFO, LOG_WARN, LOG_ERROR, LOG_FATAL, LOG_SILENT };

/* `tickwarp cc` defines this for a model that has its own use for these names. */
#ifndef TICKWARP_ROOTSIM_3_0
enum synchronization_algorithm { SERIAL = 1, TIME_WARP };
#endif

struct simulation_configuration {
    lp_id_t lps;
    unsigned n_threads;         /* 0 leaves the number to the engine. */
    simtime_t termination_time; /* 0 for none. */
    unsigned gvt_period;        /* Ignored. */
    enum log_level log_level;   /* LOG_SILENT drops the summary. */
    FILE *logfile;              /* Ignored, as are the next three. */
    const char *stats_file;
    unsigned ckpt_interval;
    bool core_binding;
    bool serial;
    ProcessEvent_t dispatcher;
    CanEnd_t committed;
    unsigned synchronization; /* SERIAL is as `serial`. */
};

int RootsimInit(const struct simulation_configuration *configuration);
int RootsimRun(void);
void RootsimStop(void);

/* The same heap as malloc's, but a size of 0 gives NULL. */
void *rs_malloc(size_t size);
void *rs_calloc(size_t count, size_t size);
void *rs_realloc(void *block, size_t size);
void rs_free(void *block);
#endif

#if !defined(TICKWARP_ROOTSIM) || TICKWARP_ROOTSIM == 2016
/* HPDCS/ROOT-Sim of 2016. The model has no main, and defines ProcessEvent and OnGVT. */

#include <string.h>

#undef INIT
#define INIT 0
#define INFTY DBL_MAX

/* The number of LPs. */
extern unsigned n_prc_tot;

/* `words` is the content of INIT. A name is followed by its value. */
bool IsParameterPresent(void *words, const char *name);
int GetParameterInt(void *words, const char *name);
float GetParameterFloat(void *words, const char *name);
double GetParameterDouble(void *words, const char *name);
bool GetParameterBool(void *words, const char *name);
char *GetParameterString(void *words, const char *name);

double tickwarp_parse(const char *text, bool is_whole);
#define parseInt(text) ((int)tickwarp_parse(text, true))
#define parseFloat(text) ((float)tickwarp_parse(text, false))
#define parseDouble(text) tickwarp_parse(text, false)
#define parseBoolean(text) (strcmp(text, "true") == 0)

/* Prints as printf does. If `is_fatal`, it fails the handler. */
void rootsim_error(bool is_fatal, const char *format, ...);

/* Draws from this LP's generator. */
double Random(void); /* Above 0 and below 1. */
int RandomRange(int least, int most);
int RandomRangeNonUniform(int mask, int least, int most);
double Expent(double mean);
double Normal(void);
double Gamma(int order);
double Poisson(void); /* The wait for an event of a process of rate 1. */
int Zipf(double skew, int most);

#define TOPOLOGY_HEXAGON 1000
#define TOPOLOGY_SQUARE 1001
#define TOPOLOGY_MESH 1002
#define TOPOLOGY_STAR 1003
#define TOPOLOGY_RING 1004
#define TOPOLOGY_BIDRING 1005
#define TOPOLOGY_TORUS 1006

#define DIRECTION_N 0
#define DIRECTION_S 1
#define DIRECTION_E 2
#define DIRECTION_W 3
#define DIRECTION_NW 4
#define DIRECTION_SW 5
#define DIRECTION_SE 6
#define DIRECTION_NE 7

/* A neighbour at random. */
unsigned FindReceiver(int topology);
/* The neighbour that way, or -1. */
int GetReceiver(int topology, int direction);
#endif

#endif
