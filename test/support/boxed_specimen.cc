#include "test/support/boxed_specimen.h"

namespace memimg::test {

BoxedSpecimen::BoxedSpecimen() {
  shell(R"(cd "$1"; mkdir box; cp -a "$2"/../[123] box; mv box/3 box/checkpoint
           echo {} > box/config.dump; mv root/srv/table.dat right; tr a-z A-Z < right > wrong)",
        {*this / "", newest()});
}

std::string BoxedSpecimen::in_shell(const std::string& script) const {
  const std::string functions = R"sh(
    put() { mkdir -p "${2%/*}"; cp "$1" "$2"; }
    sum() { sha256sum "$1" | cut -c 1-64; }
    blob() {
      put $1 oci/blobs/sha256/$(sum $1)
      printf '{"mediaType":"application/vnd.oci.image.%s","digest":"sha256:%s","size":%s%s}' \
        $2 $(sum $1) $(wc -c < $1) "${3:-}"
    }
    enter() {
      blob $2 $3 ',"annotations":{"org.opencontainers.image.ref.name":"'$1'"}' >> entries
      echo >> entries
      echo '{"schemaVersion":2,"manifests":['$(paste -s -d , entries)']}' > oci/index.json
      echo '{"imageLayoutVersion":"1.0.0"}' > oci/oci-layout
    }
    image() {
      name=$1 layers= ids=; shift
      for folder; do
        tar c --sort=name -f layer -C $folder .; gzip < layer > layer.gz
        ids=$ids,\"sha256:$(sum layer)\" layers=$layers,$(blob layer.gz layer.v1.tar+gzip)
      done
      echo '{"architecture":"amd64","os":"linux","config":{'${settings:-}'},"rootfs":{"type":"layers","diff_ids":['${ids#,}']}}' > config
      echo '{"schemaVersion":2,"config":'$(blob config config.v1+json)',"layers":['${layers#,}']}' > manifest
      cp manifest ${name##*/}.manifest
      enter $name manifest manifest.v1+json
      printf %s $(sum config)
    }
    index() {
      name=$1 listed=; shift
      for one; do
        listed=$listed,$(blob ${one%=*}.manifest manifest.v1+json ',"platform":{"os":"linux","architecture":"'${one#*=}'"}')
      done
      echo '{"schemaVersion":2,"manifests":['${listed#,}']}' > list
      enter $name list index.v1+json
    }
  )sh";
  return shell("set -e; cd \"$1\"" + functions + script, {*this / ""});
}

Outcome BoxedSpecimen::try_here(const Words& arguments, const Words& settings) const {
  Words command{"env", "-C", *this / ""};
  command.insert(command.end(), settings.begin(), settings.end());
  command.push_back(built("memimg"));
  command.insert(command.end(), arguments.begin(), arguments.end());
  return run(command);
}

std::string BoxedSpecimen::table(const Words& arguments, const Words& settings) const {
  const Region& region = regions().at(3);
  Words command{"read"};
  command.insert(command.end(), arguments.begin(), arguments.end());
  command.insert(command.end(), {hex(region.range.start), std::to_string(region.range.size()),
                                 "--raw", "--pid", std::to_string(region.pid)});
  const Outcome outcome = try_here(command, settings);
  if (outcome.status == 0) return sha256(outcome.out) == region.sha256 ? "right" : "wrong";
  return contains(outcome.err, "missing") ? "missing" : outcome.err;
}

}  // namespace memimg::test
