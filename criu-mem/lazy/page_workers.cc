#include "criu-mem/lazy/page_workers.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <array>

#include "images/util/socket.h"

namespace memimg {
namespace {

// What is filled in or read ahead at a time. A fault may wait for one of each, so it is small.
constexpr uint64_t kStepBytes = 256 * kKiB;

File make_event() { return adopt(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "an eventfd"); }

void watch_input(const File& epoll, int descriptor) {
  epoll_event event{EPOLLIN, {.fd = descriptor}};
  if (epoll_ctl(epoll.descriptor(), EPOLL_CTL_ADD, descriptor, &event) != 0)
    fail_errno("cannot wait for faults");
}

}  // namespace

PageWorkers::PageWorkers(KillSwitch& kill_switch, uint64_t page_size, Mode mode)
    : kill_switch_(kill_switch),
      page_size_(page_size),
      hooks_{[this](const Served& child) {
               has_seen_forks_ = true;
               add(child);
             },
             [this](int pid, Range original) {
               bytes_asked_for_ += original.size();
               if (mode_ != Mode::kRecording) return;
               const std::lock_guard lock(mutex_);
               recorded_.push_back({pid, original});
             }},
      epoll_(adopt(epoll_create1(EPOLL_CLOEXEC), "an epoll instance")),
      wake_(make_event()),
      news_(make_event()),
      mode_(mode) {
  watch_input(epoll_, wake_.descriptor());
  try {
    while (threads_.size() < worker_limit()) threads_.emplace_back([this] { work(); });
  } catch (const std::system_error& error) {
    if (threads_.empty()) throw system_error(error.code().value(), "cannot start a thread");
  }
}

void PageWorkers::serve(File userfault, const ProcessRecord& image, Ledger ledger) {
  add(std::make_shared<LazyMemory>(std::move(userfault), image, page_size_, std::move(ledger),
                                   hooks_));
}

void PageWorkers::add(const Served& memory) {
  const std::lock_guard lock(mutex_);
  served_[memory->descriptor()] = memory;
  kill_switch_.hold(descriptors());
  watch_input(epoll_, memory->descriptor());
}

void PageWorkers::remove(const Served& memory) {
  const std::lock_guard lock(mutex_);
  if (served_.erase(memory->descriptor()) == 0) return;
  epoll_ctl(epoll_.descriptor(), EPOLL_CTL_DEL, memory->descriptor(), nullptr);
  kill_switch_.hold(descriptors());
  if (served_.empty()) eventfd_write(news_.descriptor(), 1);
}

std::map<int, PageWorkers::Served> PageWorkers::all_served() const {
  const std::lock_guard lock(mutex_);
  return served_;
}

std::vector<int> PageWorkers::descriptors() const {
  std::vector<int> all;
  all.reserve(served_.size());
  for (const auto& [descriptor, memory] : served_) all.push_back(descriptor);
  return all;
}

void PageWorkers::deliver_now(const PagesByProcess& pages, Meter& meter) {
  for (const auto& [descriptor, memory] : all_served()) {
    memory->expect_all_registered();
    for_each_batch(pages.at(memory->image_pid()), [&, &memory = memory](const Batch& batch) {
      memory->deliver_now(batch.ranges);
      meter.add(batch.buffer.size());
    });
  }
}

void PageWorkers::start_filling() {
  const std::lock_guard lock(mutex_);
  for (const auto& [descriptor, memory] : served_) memory->expect_all_registered();
  mode_ = Mode::kFilling;
  eventfd_write(wake_.descriptor(), 1);
}

std::vector<int> PageWorkers::stop() {
  stopping_ = true;
  eventfd_write(wake_.descriptor(), 1);
  threads_.clear();
  return descriptors();
}

void PageWorkers::check() {
  eventfd_t ignored = 0;
  eventfd_read(news_.descriptor(), &ignored);
  if (const std::lock_guard lock(mutex_); failure_) std::rethrow_exception(failure_);
  for (const auto& [descriptor, memory] : all_served()) {
    if (memory->is_gone()) remove(memory);
  }
}

bool PageWorkers::is_idle() const {
  const std::lock_guard lock(mutex_);
  return served_.empty();
}

WorkingSet PageWorkers::recorded() const {
  const std::lock_guard lock(mutex_);
  return recorded_;
}

PageWorkers::Served PageWorkers::next_with_input() {
  // The wake descriptor may be one of them.
  std::array<epoll_event, 2> events{};
  const int count = epoll_wait(epoll_.descriptor(), events.data(), events.size(), -1);
  const std::lock_guard lock(mutex_);
  for (const epoll_event& event : std::span(events).first(std::max(count, 0))) {
    if (const auto found = served_.find(event.data.fd); found != served_.end())
      return found->second;
  }
  return nullptr;
}

PageWorkers::Served PageWorkers::next_to_fill() {
  const std::lock_guard lock(mutex_);
  if (served_.empty()) return nullptr;
  auto next = served_.upper_bound(last_filled_);
  if (next == served_.end()) next = served_.begin();
  last_filled_ = next->first;
  return next->second;
}

void PageWorkers::work() try {
  while (!stopping_) {
    Served memory = next_with_input();
    if (memory) {
      memory->listen();
    } else if (mode_ == Mode::kFilling) {
      memory = next_to_fill();
      if (!memory) return;  // With no process left, there can be no more forks.
      if (!memory->fill(kStepBytes))
        memory->is_complete() ? remove(memory) : std::this_thread::yield();
    }
    if (memory) memory->answer_faults(mode_ == Mode::kRecording ? page_size_ : kStepBytes);
  }
} catch (...) {
  const std::lock_guard lock(mutex_);
  if (!failure_) failure_ = std::current_exception();
  eventfd_write(news_.descriptor(), 1);
}

}  // namespace memimg
