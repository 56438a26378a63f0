// Buckets on a real S3 server.
#pragma once

#include <map>

#include "test/support/harness.h"

namespace memimg::test {

// Sets variables of this process and its children, until its end. An empty value unsets one.
class ScopedVariables {
 public:
  explicit ScopedVariables(const std::map<std::string, std::string>& values = {});
  ScopedVariables(const ScopedVariables&) = delete;
  ScopedVariables& operator=(const ScopedVariables&) = delete;
  ~ScopedVariables();

  void set(const std::string& name, const std::string& value);

 private:
  std::map<std::string, std::string> before_;
};

// Hides the user's own settings for AWS. Its files are then scratch ones, and the endpoint is one
// that cannot be parsed, so that no request can go astray.
class NoAwsSettings : public ScopedVariables {
 public:
  NoAwsSettings();

  // `name` is "config" or "credentials".
  void write(const std::string& name, std::string_view text) const {
    write_file(folder_ / name, text);
  }

 private:
  Scratch folder_;
};

// A new, empty bucket, with AWS's variables set to reach it. A test NEEDS("radosgw") or
// NEEDS("minio") first.
//
// A process starts its own MinIO. The radosgw is the one at $MEMIMG_TEST_S3, which
// `test/support/radosgw.sh COMMAND` sets. Without that, the first bucket starts one for this
// process, which takes a few seconds.
class Bucket {
 public:
  static constexpr const char* kKeyId = "memimg";
  static constexpr const char* kSecret = "memimg/secret+key";

  enum class Server { kRadosgw, kMinio };

  explicit Bucket(Server server = Server::kRadosgw);
  Bucket(const Bucket&) = delete;
  Bucket& operator=(const Bucket&) = delete;
  ~Bucket();

  const std::string& name() const { return name_; }
  // s3://BUCKET/PATH
  std::string url(const std::string& path = "") const { return "s3://" + name_ + "/" + path; }
  // The server's, on 127.0.0.1.
  int port() const { return port_; }
  // Has repositories that are opened from now on go through a proxy.
  void reach_through(int port);
  NoAwsSettings& settings() { return settings_; }

  // These go straight to the server through curl, and use no code of ours.

  // Sorted.
  Words keys(const std::string& prefix = "") const;
  std::string get(const std::string& key) const;
  // Each header is "NAME: VALUE".
  void put(const std::string& key, std::string_view bytes, const Words& headers = {}) const;
  // Puts a byte at each of START1, START2 and so on.
  void put_numbered(const std::string& start, int count) const;
  void remove(const std::string& key) const;

 private:
  std::string address_of(const std::string& key) const;

  NoAwsSettings settings_;
  int port_;
  std::string name_;
};

}  // namespace memimg::test
