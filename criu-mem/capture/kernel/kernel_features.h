#pragma once

#include <string_view>

namespace memimg {

// Whether $MEMIMG_DISABLE, a list separated by commas, names this kernel feature. It forces the
// fallbacks, for tests and for kernels on which a feature misbehaves.
bool is_disabled(std::string_view feature);

// Each tries the feature on this process's own memory.
bool has_pagemap_scan();
bool has_async_write_protection();
// Whether a scan for written pages also reports those that have lost their page table.
bool has_quick_scan();
// Whether even the quickest page fault is as slow as under a hypervisor's shadow page tables.
bool has_shadow_paging();
bool has_userfaultfd_events();  // Those that a lazy restore needs.
bool has_soft_dirty();  // With the right to see page frames, without which the bits mislead.

}  // namespace memimg
