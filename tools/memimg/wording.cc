#include "wording.h"

#include <array>

#include <memimg/remedy.h>

namespace memimg::cli {
namespace {

constexpr auto kWordings = std::to_array<std::pair<Remedy, std::string_view>>({
    {Remedy::kCaptureAll, "capture it with --all"},
    {Remedy::kGiveSysroot, "give --sysroot"},
    {Remedy::kRaiseTimeout, "raise --timeout"},
    {Remedy::kAllowPartial, "give --partial to do without it"},
    {Remedy::kSalvage, "--salvage exports the rest"},
    {Remedy::kSelectLess, "use --filter or --slim"},
    {Remedy::kChooseProcess, "choose another with --pid"},
    {Remedy::kListContents, "`memimg info` lists those it has"},
    {Remedy::kListMappings, "`memimg maps` lists them"},
    {Remedy::kOnlyRead, "`info`, `maps`, `read` and `grep` work on it"},
    {Remedy::kFlatten, "use `flatten`"},
    {Remedy::kNameCriu, "name it with --criu"},
    {Remedy::kDumpRestorable, "take it with `dump --restorable`"},
    {Remedy::kSecureServer, "give --tls, or else --insecure"},
    {Remedy::kGiveImage, "give --image"},
    {Remedy::kGiveIdentity, "give its key with --identity"},
    {Remedy::kEncrypt, "give --encrypt-to"},
    {Remedy::kAllowPlainHttp, "--plain-http allows that"},
    {Remedy::kAllowFetch, "give --fetch to fetch it"},
    {Remedy::kListRemote, "`memimg list` on its repository or prefix shows what is there"},
    {Remedy::kRecord, "a restore with --record TIME writes one"},
    {Remedy::kRaiseNetworkTimeout, "check the server, or raise --network-timeout"},
});

}  // namespace

std::string in_our_words(std::string_view message) {
  std::string text(message);
  for (const auto& [remedy, ours] : kWordings) {
    // A remedy comes after any names that the message quotes.
    if (const size_t at = text.rfind(describe(remedy)); at != std::string::npos)
      text.replace(at, describe(remedy).size(), ours);
  }
  return text;
}

std::vector<std::string> in_our_words(const std::vector<std::string>& messages) {
  std::vector<std::string> texts;
  texts.reserve(messages.size());
  for (const std::string& message : messages) texts.push_back(in_our_words(message));
  return texts;
}

}  // namespace memimg::cli
