#include <memimg/remedy.h>

namespace memimg {

std::string_view describe(Remedy remedy) {
  switch (remedy) {
    case Remedy::kCaptureAll:
      return "capture it with the `all` option";
    case Remedy::kGiveSysroot:
      return "give the `sysroot` option";
    case Remedy::kRaiseTimeout:
      return "raise the `timeout` option";
    case Remedy::kAllowPartial:
      return "set the `partial` option to do without it";
    case Remedy::kSalvage:
      return "the `salvage` option exports the rest";
    case Remedy::kSelectLess:
      return "set the `filter` option, or make a slim copy";
    case Remedy::kChooseProcess:
      return "choose another by its pid";
    case Remedy::kListContents:
      return "the snapshot lists those it has";
    case Remedy::kListMappings:
      return "the snapshot lists the process's mappings";
    case Remedy::kOnlyRead:
      return "its processes, mappings and memory can still be read";
    case Remedy::kFlatten:
      return "import it as a new checkpoint instead";
    case Remedy::kNameCriu:
      return "name it in the `criu` option";
    case Remedy::kDumpRestorable:
      return "take a restorable dump";
    case Remedy::kSecureServer:
      return "set the `tls` option, or else `insecure`";
    case Remedy::kGiveImage:
      return "give the `image` option";
    case Remedy::kGiveIdentity:
      return "give its key in the `identities` option";
    case Remedy::kEncrypt:
      return "set the `recipients` option";
    case Remedy::kAllowPlainHttp:
      return "the `plain_http` option allows that";
    case Remedy::kAllowFetch:
      return "set the `fetch` option to fetch it";
    case Remedy::kListRemote:
      return "list its repository or prefix to see what is there";
    case Remedy::kRecord:
      return "a restore with the `record` option writes one";
    case Remedy::kRaiseNetworkTimeout:
      return "check the server, or raise the `remote.timeout` option";
  }
  return "";
}

}  // namespace memimg
