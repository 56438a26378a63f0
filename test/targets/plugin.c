/* A library for the debuggee to dlopen, so that one of its stacks passes through it. */
__thread int plugin_tag;

int call_through_plugin(void (*function)(int), int tag) {
  plugin_tag = 303;
  function(tag);
  return plugin_tag;
}
