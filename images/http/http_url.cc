#include "images/http/http_url.h"

#include <arpa/inet.h>
#include <fmt/core.h>

#include <algorithm>

#include "images/util/text.h"

namespace memimg {
namespace {

bool is_unreserved(char letter) {
  return (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z') ||
         (letter >= '0' && letter <= '9') ||
         std::string_view("-._~").find(letter) != std::string_view::npos;
}

std::string_view without_port(std::string_view host) {
  return host.substr(0, host.find(':', host.find(']') + 1));
}

std::optional<in6_addr> bracketed_address(std::string_view name) {
  in6_addr address{};
  const std::string inside(between(name, "[", "]").value_or(""));
  if (inet_pton(AF_INET6, inside.c_str(), &address) != 1) return std::nullopt;
  return address;
}

// Strict, so that libcurl cannot read another host into it than we do.
bool is_host(std::string_view host) {
  const std::string_view name = without_port(host);
  if (name.size() < host.size() && !parse_number<uint16_t>(host.substr(name.size() + 1)))
    return false;
  return !name.empty() && (std::ranges::all_of(name, is_unreserved) || bracketed_address(name));
}

}  // namespace

std::optional<HttpUrl> HttpUrl::parse(std::string_view text) {
  text = text.substr(0, text.find('#'));
  const std::string scheme = lower_case(std::string(take_until(text, ':')));
  if ((scheme != "http" && scheme != "https") || !text.starts_with("//")) return std::nullopt;
  text.remove_prefix(2);
  const size_t end = std::min(text.find_first_of("/?"), text.size());
  HttpUrl url{scheme == "https", lower_case(std::string(text.substr(0, end))),
              escape_for_url(text.substr(end), "%!$&'()*+,/:;=?@[]")};
  if (!is_host(url.host)) return std::nullopt;
  if (url.host.ends_with(url.is_secure ? ":443" : ":80")) url.host.resize(url.host.rfind(':'));
  if (!url.target.starts_with('/')) url.target.insert(0, "/");
  return url;
}

std::optional<HttpUrl> HttpUrl::resolve(std::string_view reference) const {
  const std::string rest(reference);
  const size_t mark = rest.find_first_of(":/?#");
  if (rest.empty()) return std::nullopt;
  if (mark != std::string::npos && rest[mark] == ':') return parse(rest);
  if (rest.starts_with("//")) return parse((is_secure ? "https:" : "http:") + rest);
  if (rest.starts_with('/')) return parse(origin() + rest);
  std::string base = without_query();
  if (!rest.starts_with('?')) base.resize(base.rfind('/') + 1);
  return parse(base + rest);
}

void HttpUrl::add_to_query(std::string_view name, std::string_view value) {
  const char mark = target.find('?') == std::string::npos ? '?' : '&';
  target += fmt::format("{}{}={}", mark, name, escape_for_url(value));
}

std::string escape_for_url(std::string_view text, std::string_view kept) {
  std::string escaped;
  for (const char letter : text) {
    if (is_unreserved(letter) || kept.find(letter) != std::string_view::npos) {
      escaped += letter;
    } else {
      escaped += fmt::format("%{:02X}", static_cast<unsigned char>(letter));
    }
  }
  return escaped;
}

bool is_loopback(std::string_view host) {
  const std::string name = lower_case(std::string(without_port(host)));
  // libcurl asks no resolver about these.
  if (name == "localhost" || name.ends_with(".localhost")) return true;
  if (const auto address = bracketed_address(name)) return IN6_IS_ADDR_LOOPBACK(&*address);
  in_addr address{};
  return name.starts_with("127.") && inet_pton(AF_INET, name.c_str(), &address) == 1;
}

}  // namespace memimg
