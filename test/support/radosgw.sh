#!/usr/bin/env bash
# Usage: test/support/radosgw.sh [COMMAND...]
# Starts Ceph's S3 server on free ports of loopback, with its objects in memory. Then it runs COMMAND with
# $MEMIMG_TEST_S3 set to the endpoint; or else prints the endpoint, and serves until it or its parent ends.
# The key is `memimg`, and its secret `memimg/secret+key`.
set -euo pipefail
[[ ${RADOSGW_SCRIPT_PID:-} == "$$" ]] || RADOSGW_SCRIPT_PID=$$ exec setpriv --pdeathsig TERM "$0" "$@"

home=$(mktemp -d)
daemons=()
finish() {
  kill -KILL "${daemons[@]}" 2>/dev/null || true
  wait "${daemons[@]}" 2>/dev/null || true
  rm -rf "$home"
}
trap finish EXIT

give_up() {
  echo "radosgw.sh: $1" >&2
  tail -n 20 "$home/log" >&2
  exit 1
}

# A wrong setting makes Ceph's programs wait for minutes.
step() { timeout --foreground 120 "$@" -c "$home/ceph.conf" </dev/null >>"$home/log" 2>&1 || give_up "$1 failed"; }

start() {
  setpriv --pdeathsig KILL "$@" -c "$home/ceph.conf" -f </dev/null >>"$home/log" 2>&1 &
  daemons+=($!)
}

# Waits for the last daemon to listen, and prints where. Fails if it ends instead.
listening_address() {
  local pid=${daemons[-1]} deadline=$((SECONDS + 120))
  until ss -Hltnp | awk "/pid=$pid,/ { print \$4; found = 1 } END { exit !found }"; do
    kill -0 "$pid" 2>/dev/null && ((SECONDS < deadline)) || return 1
    sleep 0.05
  done
}

configure() {
  cat >"$home/ceph.conf" <<END
[global]
fsid = $(</proc/sys/kernel/random/uuid)
mon host = v2:127.0.0.1:$1
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
ms async op threads = 1
ms mon client mode = crc
auth cluster required = none
auth service required = none
auth client required = none
run dir = $home
crash dir = $home
admin socket =
keyring = /dev/null
log file = /dev/null
mon cluster log file = /dev/null
mon data = $home/mon
mon data avail crit = 0
# Each new pool would otherwise take a second.
paxos propose interval = 0.001
paxos min wait = 0.001
osd data = $home/osd
osd objectstore = memstore
memstore device bytes = $((64 << 30))
osd op num shards = 1
osd class update on start = false
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
rgw data = $home
rgw frontends = beast endpoint=127.0.0.1:0
rgw thread pool size = 16
rgw num control oids = 1
rgw override bucket index max shards = 1
rgw user max buckets = 0
rgw enable lc threads = false
rgw dynamic resharding = false
# The memory of deleted objects comes back within seconds.
rgw gc max objs = 1
rgw gc obj min wait = 5
rgw gc processor period = 5
END
}

# The monitor alone must know its port beforehand, so it tries until one is free.
start_monitor() {
  for _ in {1..10}; do
    local port=$((20000 + RANDOM % 10000))
    configure "$port"
    rm -rf "$home/mon"
    step monmaptool --create --clobber --addv a "[v2:127.0.0.1:$port]" "$home/monmap"
    step ceph-mon -i a --mkfs --monmap "$home/monmap"
    start ceph-mon -i a
    listening_address >/dev/null && return
    unset 'daemons[-1]'
  done
  give_up "ceph-mon did not start"
}

start_monitor
mkdir "$home/osd"
step ceph osd create
step ceph-osd -i 0 --mkfs
start ceph-osd -i 0
step radosgw-admin user create --uid memimg --display-name memimg --access-key memimg --secret memimg/secret+key
start radosgw -n client.admin
address=$(listening_address) || give_up "radosgw did not start"

if (($# > 0)); then
  MEMIMG_TEST_S3=http://$address "$@"
else
  echo "http://$address"
  wait "${daemons[-1]}"
fi
