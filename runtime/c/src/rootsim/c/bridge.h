/* The interface between the C behind ROOT-Sim's functions and rootsim/bridge.rs. */
#pragma once
#include "engine.h"

#include "ROOT-Sim.h"

struct request {
    uint64_t lps;
    double end;
    uint32_t threads;
    bool is_serial;
    bool is_silent;
    ProcessEvent_t dispatch;
    CanEnd_t can_end;
};

struct bridge {
    void (*set_state)(void *state);
    void (*send)(uint64_t to, double time, uint32_t type, const void *content, size_t size);
    void (*stop)(void);
    int (*run)(const struct request *request);
    void (*note_word)(const char *word);
};

struct model {
    const struct bridge *bridge;
    void (*main)(void);
    void (*process_event)(void);
    void (*on_gvt)(void);
    unsigned *lps;
    uint64_t seed;
};

extern struct model tickwarp_model;
#define BRIDGE (tickwarp_model.bridge)
