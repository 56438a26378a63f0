#include "images/store/digested_blob.h"

#include <mutex>

#include "images/crypto/primitives.h"
#include "images/util/text.h"

namespace memimg {
namespace {

class DigestedBlob final : public Blob {
 public:
  DigestedBlob(std::shared_ptr<const Blob> blob, std::string hex)
      : Blob(blob->name(), blob->size(), blob->modified_ns()),
        blob_(std::move(blob)),
        hex_(std::move(hex)) {}

  bool is_seekable() const override { return blob_->is_seekable(); }

  void read(std::span<const Transfer> transfers) const override {
    blob_->read(transfers);
    const std::lock_guard lock(mutex_);
    for (const auto& [offset, out] : transfers) {
      if (offset == 0 && !is_settled_) begin();
      if (sum_ && offset == summed_) add(out);
    }
  }

 private:
  void begin() const {
    summed_ = 0;
    try {
      sum_.emplace();
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kUnsupported) throw;
      is_settled_ = true;
    }
  }

  void add(Bytes bytes) const {
    sum_->add(bytes);
    summed_ += bytes.size();
    if (summed_ < size()) return;
    is_settled_ = to_hex(std::exchange(sum_, std::nullopt).value().finish()) == hex_;
    if (!is_settled_) fail_corrupt(name(), "it does not match its SHA-256");
  }

  std::shared_ptr<const Blob> blob_;
  std::string hex_;
  mutable std::mutex mutex_;
  mutable std::optional<Sha256> sum_;
  mutable uint64_t summed_ = 0;
  mutable bool is_settled_ = false;  // It was found right, or cannot be checked.
};

}  // namespace

std::shared_ptr<const Blob> checked_when_read_through(std::shared_ptr<const Blob> blob,
                                                      std::string hex) {
  return std::make_shared<DigestedBlob>(std::move(blob), std::move(hex));
}

}  // namespace memimg
