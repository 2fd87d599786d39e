/* The link to the engine. This file comes first, so that its label marks where the model's own code ends. */
#include "engine.h"

__asm__(".pushsection .text\ntickwarp_wrappers:\n.popsection");
extern const char tickwarp_wrappers[] __attribute__((visibility("hidden")));

struct link tickwarp_link = {NULL, tickwarp_wrappers};
