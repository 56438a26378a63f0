/* A library that needs no relocation, so that it runs however it is put in memory. */
static __attribute__((noinline)) void inner_relay(void (*function)(void)) { function(); }

void relay(void (*function)(void)) { inner_relay(function); }
