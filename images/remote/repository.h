// What a registry's repository and a bucket's prefix have in common: blobs by their digests, and
// manifests by their names.
#pragma once

#include <optional>

#include <memimg/remote_options.h>

#include "images/http/http_client.h"
#include "images/remote/oci_manifest.h"
#include "images/remote/remote_url.h"

namespace memimg {

// The fault is in the chain, not in the server, so trying again is of no use.
class Unpushable : public Error {
 public:
  explicit Unpushable(const Error& cause) : Error(cause) {}
};

// A watch's number already stands for something else.
class NumberTaken : public Error {
 public:
  explicit NumberTaken(const RemoteUrl& url)
      : Error(ErrorCode::kBusy, url.text() + " is taken; give each watch its own name") {}
};

// Every method throws Error on failure: kPermission if the server refuses our credentials, and kIo
// for what may pass. Thread-safe.
class Repository {
 public:
  // Keeps blobs from being pruned, until it is destroyed. It must not outlive its repository.
  using Hold = std::shared_ptr<const void>;

  // Sends no request. The name in `url` does not matter.
  static std::shared_ptr<Repository> open(const RemoteUrl& url, const HttpSettings& settings);

  Repository(const Repository&) = delete;
  Repository& operator=(const Repository&) = delete;
  virtual ~Repository() = default;

  // It has no name.
  const RemoteUrl& url() const { return url_; }
  virtual bool is_on_this_machine() const = 0;
  // How far this machine's clock is ahead of the server's, as ServerClock gives it.
  virtual std::chrono::seconds clock_lead() const { return {}; }

  // Whether it is there, with that size. False is no proof, as a proxy may have answered.
  virtual bool has_blob(const Descriptor& blob) = 0;
  // The blobs that the server itself says it lacks, each once. `meanwhile` is called often.
  std::vector<Descriptor> missing_among(std::vector<Descriptor> blobs,
                                        const std::function<void()>& meanwhile = {});
  // Gives `sink` exactly that range, which nothing has checked. Throws kNotFound if the blob is
  // gone, and kCorrupt if it has another size.
  virtual void read_blob(const Descriptor& blob, Range range, const ByteSink& sink) = 0;
  // It appears whole or not at all, and the server checks it against the digest.
  virtual void put_blob(const Descriptor& blob, const Backing& contents) = 0;
  // Has the server copy a blob from another repository, unread by us. False if it cannot.
  virtual bool borrow_blob(const Descriptor& blob, const RemoteUrl& from) = 0;

  // In no order. None if there is no such repository. Some may be other programs' things. Throws
  // kUnsupported if the server hides them.
  virtual std::vector<std::string> names() = 0;
  // Nothing if there is no such name. It is checked against a digest, wherever one is known.
  virtual std::optional<ManifestText> manifest(const std::string& name) = 0;
  // Makes each of `names`, in order, stand for the manifest, and returns nothing. If some of its
  // blobs are not there it stops, and returns those. Of several names the first is a watch's
  // number, which is never replaced: that throws NumberTaken. `basis` is the name that the same
  // pusher gave last, or is empty. Safe beside remove(). Throws Unpushable if the server finds the
  // manifest too long.
  virtual std::vector<Descriptor> publish(const std::vector<std::string>& names,
                                          const OciManifest& manifest,
                                          const std::string& basis) = 0;
  // Removes names, each only if it still has the digest that it is mapped to. A registry drops a
  // manifest's other names with it. A bucket then drops the blobs that no name needs, and returns
  // their size; a registry leaves those to its own collector.
  virtual uint64_t remove(const std::map<std::string, std::string>& digest_by_name) = 0;
  // Holds the blobs of a manifest that `name` listed a moment ago, for a reader. Null where
  // remove() deletes no blobs. Throws kNotFound if it is too late.
  virtual Hold hold(const OciManifest& /*manifest*/, const std::string& /*name*/) {
    return nullptr;
  }

 protected:
  explicit Repository(const RemoteUrl& url) : url_(url.named("")) {}

  // The blobs of `manifest` that the one at `name` does not list. The name may be empty.
  std::vector<Descriptor> blobs_beyond(const OciManifest& manifest, const std::string& name);

 private:
  // The sizes of some blobs, by their digests, if that is cheaper than asking for `count` of them.
  virtual std::map<std::string, uint64_t> list_blobs(size_t /*count*/) { return {}; }
  bool lacks_blob(const Descriptor& blob);

  RemoteUrl url_;
};

// Runs `requests`. Whatever they throw becomes Unreachable, unless it says that something is
// damaged or gone.
auto ask_server(const auto& requests) try { return requests(); } catch (const Error& error) {
  if (is_about_data(error)) throw;
  throw Unreachable(error);
}

HttpSettings http_settings(const RemoteOptions& options);

// For a blob with the right size and wrong bytes, which a push takes to be there.
[[noreturn]] void fail_wrong_blob(const std::string& where, const Descriptor& blob,
                                  std::string_view how);

// The whole of a blob, checked against its digest. A wrong body is asked for again before it
// counts as kCorrupt. `out` has the blob's size.
void read_checked_blob(Repository& repository, const Descriptor& blob, MutableBytes out);

}  // namespace memimg
