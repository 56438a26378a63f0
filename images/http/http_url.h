#pragma once

#include <optional>
#include <string>

namespace memimg {

// An http or https URL with no user or password.
struct HttpUrl {
  bool is_secure = true;
  std::string host;    // In lower case, with its port unless that is the scheme's own.
  std::string target;  // The path and any query, as they are sent.

  static std::optional<HttpUrl> parse(std::string_view text);
  // Where a link or a Location in the answer to this URL leads.
  std::optional<HttpUrl> resolve(std::string_view reference) const;

  std::string origin() const { return (is_secure ? "https://" : "http://") + host; }
  std::string text() const { return origin() + target; }
  // For messages: a query may hold a secret.
  std::string without_query() const { return origin() + target.substr(0, target.find('?')); }
  bool has_port() const { return host.find(':', host.find(']') + 1) != std::string::npos; }
  // `value` gets escaped.
  void add_to_query(std::string_view name, std::string_view value);
};

// All but letters, digits, "-._~" and those in `kept` become %XX.
std::string escape_for_url(std::string_view text, std::string_view kept = "");
// `host` may have a port.
bool is_loopback(std::string_view host);

}  // namespace memimg
