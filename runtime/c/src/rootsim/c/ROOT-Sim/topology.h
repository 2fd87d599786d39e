/* The interface of ROOT-Sim's topology library, as tickwarp serves it. See docs/c-models.md. */
/* `tickwarp cc` defines this for a model that has a library of its own under this name. */
#if defined(TICKWARP_OWN_TOPOLOGY) && __has_include_next(<ROOT-Sim/topology.h>)
#include_next <ROOT-Sim/topology.h>
#elif !defined(TICKWARP_ROOT_SIM_TOPOLOGY_H)
#define TICKWARP_ROOT_SIM_TOPOLOGY_H

#include <stdbool.h>
#include <stdint.h>

/* The interface of 2016 has functions of the same names, so these are linked under others. */
#define TICKWARP_LIBRARY(name) __asm__("tickwarp_library_" #name)

typedef uint64_t lp_id_t;

struct topology;

enum topology_geometry {
    TOPOLOGY_HEXAGON = 1,
    TOPOLOGY_SQUARE,
    TOPOLOGY_TORUS,
    TOPOLOGY_RING,
    TOPOLOGY_BIDRING,
    TOPOLOGY_STAR,
    TOPOLOGY_FCMESH,
    TOPOLOGY_GRAPH
};

enum topology_direction {
    DIRECTION_E,
    DIRECTION_W,
    DIRECTION_N,
    DIRECTION_S,
    DIRECTION_NE,
    DIRECTION_SW,
    DIRECTION_NW,
    DIRECTION_SE,
    DIRECTION_RANDOM
};

/* What GetReceiver gives where there is no neighbour. */
#define INVALID_DIRECTION UINT64_MAX

/* A grid takes its height and its width, and any other geometry its number of regions. NULL if they are wrong. */
#define InitializeTopology(geometry, ...) vInitializeTopology(geometry, TICKWARP_FOURTH(__VA_ARGS__, 3, 2, 1, 0), __VA_ARGS__)
#define TICKWARP_FOURTH(first, second, third, fourth, ...) fourth
struct topology *vInitializeTopology(enum topology_geometry geometry, int count, ...) TICKWARP_LIBRARY(vInitializeTopology);
void ReleaseTopology(struct topology *topology) TICKWARP_LIBRARY(ReleaseTopology);

lp_id_t CountRegions(struct topology *topology) TICKWARP_LIBRARY(CountRegions);
lp_id_t CountDirections(struct topology *topology, lp_id_t from) TICKWARP_LIBRARY(CountDirections);
/* In a handler, DIRECTION_RANDOM draws from the LP's own generator. */
lp_id_t GetReceiver(struct topology *topology, lp_id_t from, enum topology_direction direction) TICKWARP_LIBRARY(GetReceiver);
/* `receivers` has room for CountDirections. */
void GetAllReceivers(struct topology *topology, lp_id_t from, lp_id_t *receivers) TICKWARP_LIBRARY(GetAllReceivers);
bool IsNeighbor(struct topology *topology, lp_id_t from, lp_id_t to) TICKWARP_LIBRARY(IsNeighbor);

/* The rest is for graphs, which events must not change. */
lp_id_t CountSources(struct topology *topology, lp_id_t to) TICKWARP_LIBRARY(CountSources);
void GetAllSources(struct topology *topology, lp_id_t to, lp_id_t *sources) TICKWARP_LIBRARY(GetAllSources);
bool AddTopologyLink(struct topology *topology, lp_id_t from, lp_id_t to, double probability) TICKWARP_LIBRARY(AddTopologyLink);
/* Makes all links from a region equally likely. */
bool NormalizeLinkProbabilities(struct topology *topology) TICKWARP_LIBRARY(NormalizeLinkProbabilities);
bool SetTopologyLinkData(struct topology *topology, lp_id_t from, lp_id_t to, void *data) TICKWARP_LIBRARY(SetTopologyLinkData);
void *GetTopologyLinkData(struct topology *topology, lp_id_t from, lp_id_t to) TICKWARP_LIBRARY(GetTopologyLinkData);

#endif
