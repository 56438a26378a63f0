#pragma once

// Marks what the shared library exports. It hides everything else.
#define MEMIMG_EXPORT __attribute__((visibility("default")))
