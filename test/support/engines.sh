#!/usr/bin/env bash
# Usage: engines.sh SCRATCH_DIRECTORY BUILT_PROGRAMS FUNCTION [ARGUMENT...]
# Takes test/targets/shifter.c through a container engine, and prints what it then says of its memory.
set -euo pipefail
scratch=$1 built=$2 name=memimg-test-$$
mount -t tmpfs none /run
mount -t tmpfs none "$scratch"
cd "$scratch"
mkdir -p bin rootfs/{proc,dev,home}
[[ -z ${CRIU:-} ]] || ln -s "$CRIU" bin/criu
PATH=$scratch/bin:$built:$PATH
cp "$built/shifter-static" rootfs/shifter

await() {
  for _ in $(seq 600); do
    if [[ -e $1 ]]; then return; fi
    sleep 0.05
  done
  return 1
}

# Usage: ask HOME ORDER
ask() {
  rm -f "$1/answer"
  echo "$2" >"$1/order"
  await "$1/answer"
  cat "$1/answer"
  echo
}

remove_cgroups() { rmdir /sys/fs/cgroup/{,*/}"$name" 2>/dev/null || true; }

through_runc() {
  trap 'runc delete --force "$name" || true; remove_cgroups' EXIT
  cat >config.json <<EOF
{"ociVersion": "1.0.2", "root": {"path": "rootfs"},
 "process": {"args": ["/shifter", "/home", "16"], "cwd": "/"},
 "mounts": [{"destination": "/proc", "type": "proc", "source": "proc"},
            {"destination": "/dev", "type": "tmpfs", "source": "tmpfs"}],
 "linux": {"cgroupsPath": "/$name", "namespaces": [{"type": "pid"}, {"type": "mount"}]}}
EOF
  runc run --detach "$name" </dev/null >&2
  await rootfs/home/answer

  coproc server { memimg page-server -D ck --port 0 --compress=zstd 2>&1; }
  local server_pid=$! port
  read -r _ _ _ _ port _ <&"${server[0]}"
  runc checkpoint --image-path ck --work-path work --page-server "127.0.0.1:$port" "$name"
  wait "$server_pid"

  memimg lazy-pages ck -D images -W work >&2 &
  await work/lazy-pages.socket
  runc restore --detach --lazy-pages --image-path images --work-path work "$name" </dev/null >&2
  ask rootfs/home "shift 1 1"
  wait $!
}

podman() {
  CONTAINERS_CONF=$scratch/conf command podman --root "$scratch/root" --runroot "$scratch/run" \
    --tmpdir "$scratch/tmp" --runtime runc --cgroup-manager cgroupfs "$@" >&2
}

# Starts the container `first`, with the default seccomp profile.
start_in_podman() {
  trap 'podman rm --force --time 0 --all; remove_cgroups' EXIT
  cat >conf <<EOF
[containers]
default_ulimits=[]
[engine]
lock_type="file"
events_logger="none"
[network]
network_config_dir="$scratch/net"
EOF
  home=root/volumes/data/_data
  tar -C rootfs -cf image.tar .
  podman import image.tar localhost/shifter
  podman run --detach --name first --network none --cgroups no-conmon --cgroup-parent "/$name" \
    --volume data:/home localhost/shifter /shifter /home 16
  await $home/answer
}

through_podman() {
  start_in_podman
  echo first >$home/note
  podman container checkpoint --leave-running --export 1.tar.zst first
  ask $home "shift 1 1" >&2
  echo second >$home/note
  podman container checkpoint --export 2.tar.zst first
  podman rm first
  podman volume rm data

  memimg import 1.tar.zst -D ck/1 --compress=zstd >&2
  memimg import 2.tar.zst -D ck/2 --parent ck/1 >&2
  memimg export ck/2 -o out.tar.zst >&2
  podman container restore --import out.tar.zst
  ask $home "check 1"
  cat $home/note
}

# Usage: through_registry HOST
through_registry() {
  start_in_podman
  ask $home "shift 1 1" >&2
  echo noted >$home/note
  podman container checkpoint --create-image "$1/theirs" first
  podman push --tls-verify=false "$1/theirs"
  podman rm first
  podman rmi "$1/theirs"
  podman volume rm data

  memimg import "docker://$1/theirs" -D ck --compress=zstd >&2
  memimg export ck -o "oci://$1/ours:1" >&2
  podman pull --tls-verify=false "$1/ours:1"
  podman container restore "$1/ours:1"
  ask $home "check 1"
  cat $home/note
}

# Prints, for each form of a checkpoint, the container's name and what gdb finds with no flag.
debug_from_podman() {
  # A program that needs the image's own C library.
  cp "$built/shifter" rootfs/shifter
  ldd rootfs/shifter | grep -o '/[^ ]*' | xargs cp --parents --target-directory rootfs
  start_in_podman
  podman container checkpoint --leave-running --export checkpoint.tar first
  podman container checkpoint --create-image localhost/checkpoint first
  podman save --output docker.tar localhost/checkpoint
  podman save --output oci --format oci-dir localhost/checkpoint
  podman rm first
  for source in checkpoint.tar docker.tar oci; do
    memimg info $source | grep -e '^container' -e '^  engine' | xargs
    memimg gdb $source -- -nx -batch -ex backtrace | grep -o ' in main .*shifter.c' | cut -d ' ' -f 3
  done
}

# Prints the container's pid, and keeps it until a line comes or the input ends.
hold_in_podman() {
  start_in_podman
  podman inspect --format '{{.State.Pid}}' first 2>pid
  tail -n 1 pid
  read -r _ || true
}

"${@:3}"
