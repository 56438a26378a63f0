#!/bin/sh
# Usage: registry.sh DIR PORT
# Becomes a docker-registry on loopback, with its storage in DIR/storage and its log in DIR/log.
# Variables such as REGISTRY_AUTH_HTPASSWD_PATH override its settings.
set -eu
mkdir -p "$1/storage"
cat >"$1/config.yml" <<END
version: 0.1
log: {level: info, accesslog: {disabled: true}}
storage:
  filesystem: {rootdirectory: "$1/storage"}
  delete: {enabled: true}
http: {addr: "127.0.0.1:$2", secret: test}
END
# It would take this one, which is meant for clients, as a setting.
unset REGISTRY_AUTH_FILE
exec setpriv --pdeathsig KILL docker-registry serve "$1/config.yml" >"$1/log" 2>&1
