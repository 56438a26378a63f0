// The settings that AWS's tools share, in ~/.aws/config and ~/.aws/credentials.
#pragma once

#include <map>
#include <string>

namespace memimg {

// One section of such a file. A setting that is nested in another is "OUTER.INNER".
struct AwsSection {
  std::map<std::string, std::string> values;

  // Empty if it is not set.
  std::string operator[](const std::string& key) const;
};

// The profile that $AWS_PROFILE names, or else the default one.
struct AwsProfile {
  std::string name;
  AwsSection config;
  AwsSection credentials;
  AwsSection services;  // The section that its `services` setting names.

  // Throws kInvalidArgument if it was named, and is in neither file.
  static AwsProfile read();

  // From either file.
  std::string operator[](const std::string& key) const;
};

}  // namespace memimg
