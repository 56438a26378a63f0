// Receiving the pages of a dump that someone else has CRIU take.
#include <unistd.h>

#include <memimg/restore.h>

#include "criu-mem/criu/tls.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/receiving.h"

namespace memimg {
namespace {

// The blobs at a place that CRIU may be writing to as well, each with its time.
using BlobTimes = std::map<std::string, int64_t>;

BlobTimes blobs_at(const Store& store, const std::string& place) {
  BlobTimes times;
  for (const std::string& name : store.list(place)) {
    if (const auto blob = store.open(place, name, Store::Reach::kInside))
      times[name] = blob->modified_ns();
  }
  return times;
}

void refuse_earlier_pages(const BlobTimes& blobs, const std::string& place) {
  for (const auto& [name, time] : blobs) {
    if (names::is_page_layer(name))
      fail(ErrorCode::kInvalidArgument, "{} has pages already; choose another directory", place);
  }
}

// CRIU says the same at the end of a dump that has failed, but it has written no inventory.
void refuse_failed_dump(const BlobTimes& before, const BlobTimes& now, const std::string& place) {
  const auto is_new = [&](const std::string& name) {
    return now.contains(name) && (!before.contains(name) || before.at(name) != now.at(name));
  };
  const bool criu_writes_here = std::ranges::any_of(
      now, [&](const auto& blob) { return blob.first.ends_with(".img") && is_new(blob.first); });
  if (criu_writes_here && !is_new(names::kInventory))
    fail(ErrorCode::kIo, "CRIU's dump to {} failed, so its pages are not kept; see its log", place);
}

std::unique_ptr<Connection> await_criu(const PageServerOptions& options) {
  const std::optional<TlsServer> tls =
      options.tls ? std::optional<TlsServer>(*options.tls) : std::nullopt;
  Listener listener(options.address, options.port);
  if (!listener.is_on_loopback() && !tls && !options.insecure) {
    fail(ErrorCode::kInvalidArgument,
         "anyone who can reach {} could read or forge the process's memory; {}", options.address,
         describe(Remedy::kSecureServer));
  }
  const uint16_t port = listener.listen();
  if (options.on_listening) options.on_listening(port);
  const Progress& progress = options.store.progress;
  if (!tls) return std::make_unique<PlainConnection>(listener.accept(progress), progress);
  for (;;) {
    try {
      return tls->accept(listener.accept(progress), progress);
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kPermission) throw;
      if (options.on_refused) options.on_refused(error);
    }
  }
}

}  // namespace

StoreResult serve_pages(const std::string& directory, const PageServerOptions& options) {
  if (options.store.with_files) {
    fail(ErrorCode::kInvalidArgument,
         "a page server is not told of mapped files; store them when you import its checkpoint");
  }
  const std::shared_ptr<Store> store = store_for_child(directory, options.store);
  CheckpointWriter writer(*store, directory, options.store, open_parent(store, options.store),
                          getpagesize(), Store::Mode::kMerge);
  const BlobTimes before = blobs_at(*store, directory);
  refuse_earlier_pages(before, directory);
  writer.preload_parent();
  const std::unique_ptr<Connection> connection = await_criu(options);

  const auto start = std::chrono::steady_clock::now();
  StoreResult result;
  const auto publish = [&](DumpKind kind, const std::vector<std::string>& /*page_sets*/) {
    const BlobTimes now = blobs_at(*store, directory);
    if (kind == DumpKind::kDump) refuse_failed_dump(before, now, directory);
    result = writer.finish_without_images(kind == DumpKind::kPreDump);
    if (kind == DumpKind::kDump && !now.contains(names::kInventory)) {
      result.warnings.push_back(fmt::format(
          "{} is not a checkpoint until CRIU has succeeded and its images are copied there",
          directory));
    }
  };
  if (!receive_dump(*connection, writer, options.store,
                    {options.trusts_tracking, options.store.progress, 0, publish}))
    fail(ErrorCode::kIo, "CRIU gave up the dump, so its pages are not kept; see its log");
  result.total = std::chrono::steady_clock::now() - start;
  return result;
}

}  // namespace memimg
