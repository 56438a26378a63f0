// Checkpoints that can be restored. Stock CRIU takes and restores them; memimg keeps their memory.
// The calls that run CRIU need root, and wait for it as a child: do not reap it or ignore SIGCHLD.
#pragma once

#include <memimg/checkpoint.h>
#include <memimg/export.h>

namespace memimg {

struct CriuCommand {
  std::string program = "criu";        // A path, or a name to look for in $PATH.
  std::vector<std::string> arguments;  // Given after ours.
};

// Has CRIU dump a process and its descendants, and leave them running. Their pages are stored as
// they arrive. The capture can be neither live nor partial. If the caller dies, or stalls for
// longer than its timeout, CRIU lets them go.
MEMIMG_EXPORT StoreResult dump_restorable(int pid, const std::string& directory,
                                          const DumpOptions& options = {},
                                          const CriuCommand& criu = {});

// The paths of PEM files. The defaults are CRIU's.
struct TlsOptions {
  std::string authority = "/etc/pki/CA/cacert.pem";  // Any peer that it has signed for may dump.
  std::string revoked;                               // By default /etc/pki/CA/cacrl.pem, if any.
  std::string certificate = "/etc/pki/criu/cert.pem";
  std::string key = "/etc/pki/criu/private/key.pem";
};

struct PageServerOptions {
  StoreOptions store;  // All but with_files.
  // Let CRIU leave out the pages that were not written since store.parent, which must be the very
  // dump that it is told came before. Otherwise it sends all, and they are compared.
  bool trusts_tracking = false;

  std::string address = "127.0.0.1";  // Any but loopback needs one of the next two.
  std::optional<TlsOptions> tls;
  bool insecure = false;
  uint16_t port = 0;  // With 0, the kernel picks one.

  std::function<void(uint16_t port)> on_listening;
  std::function<void(const Error& why)> on_refused;  // A peer failed the handshake; it waits on.
};

// Receives the pages of one dump or pre-dump, as CRIU's page server does. `directory` may be the
// one that CRIU writes to. If it is not, it becomes a checkpoint when CRIU's images are copied
// there.
MEMIMG_EXPORT StoreResult serve_pages(const std::string& directory,
                                      const PageServerOptions& options = {});

struct RestoreResult {
  int pid = 0;  // Of the root process, as the caller sees it.
  // From the start of the call, until the processes ran and until they had every page.
  std::chrono::nanoseconds until_running{};
  std::chrono::nanoseconds total{};
  uint64_t pages_before = 0;     // Those that were in place before the processes ran.
  uint64_t pages_lazy = 0;       // The rest.
  uint64_t pages_asked_for = 0;  // Those of the rest that faults brought in.
  std::vector<std::string> warnings;
};

// How pages are served to processes that run before they have them all.
struct LazyOptions {
  // A file that lists pages to put in place first. Any such file is safe with any checkpoint.
  // From a URL, only the start of a widely scattered list is waited for.
  std::string working_set;
  // Write that file instead, with the pages that the processes use within this time.
  std::optional<std::chrono::nanoseconds> record;
  // Where a helper process says why it has ended them, if the caller is killed. It stays the
  // caller's. With -1, nothing is said.
  int report_descriptor = -1;
};

struct RestoreOptions {
  CriuCommand criu;
  std::optional<LazyOptions> lazy;
  std::string scratch_directory;  // As in OpenOptions. It also holds the images that CRIU reads.
  // Called once the processes run, with what is known by then.
  std::function<void(const RestoreResult& result)> on_running;
  // Once they run it cannot cancel, and only cuts a recording short.
  Progress progress;
  RemoteOptions remote = {};  // Likewise, it cannot cancel then.
};

// Has CRIU restore `source`, which is a checkpoint or an archive that CRIU took. Returns once the
// processes run and have every page. If a page cannot be given, or the caller dies first, they are
// killed: none ever sees zeros in its place.
MEMIMG_EXPORT RestoreResult restore(const std::string& source, const RestoreOptions& options = {});

struct LazyPagesOptions {
  LazyOptions lazy;
  std::string work_directory;  // CRIU's, if that is not `directory`. The socket goes there.
  std::string scratch_directory;
  std::function<void()> on_ready;  // Called once CRIU may be started.
  Progress progress;               // As in RestoreOptions.
  RemoteOptions remote = {};
};

// The same for a caller that runs CRIU itself. It puts images in `directory`, serves one lazy
// restore from them, and removes them.
MEMIMG_EXPORT RestoreResult serve_lazy_pages(const std::string& source,
                                             const std::string& directory,
                                             const LazyPagesOptions& options = {});

struct ExportOptions {
  Compression compression = Compression::kNone;  // Or zstd or gzip.
  Progress progress;
  RemoteOptions remote = {};
};

struct ExportResult {
  uint64_t size = 0;  // Of the file or the image's layer; of a stream, before compression.
  std::vector<std::string> warnings;
};

// Writes the archive that Podman, CRI-O or containerd restores, with one plain level of images. The
// snapshot must be of such an archive, or of a checkpoint that was imported from one. The file
// appears whole or not at all. If `path` is a URL, the archive becomes the layer of a checkpoint
// image there, which is not encrypted.
MEMIMG_EXPORT ExportResult export_archive(const Snapshot& snapshot, const std::string& path,
                                          const ExportOptions& options = {});
// Streams the same bytes. The descriptor stays the caller's.
MEMIMG_EXPORT ExportResult export_archive(const Snapshot& snapshot, int descriptor,
                                          const ExportOptions& options = {});

}  // namespace memimg
