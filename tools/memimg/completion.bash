# shellcheck shell=bash
# Bash completion for memimg. It asks the program's own help, so it cannot fall behind.
_memimg() {
  local program=${COMP_WORDS[0]} command=${COMP_WORDS[1]}
  local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} choices=
  if ((COMP_CWORD == 1)); then
    choices="--help --version $("$program" --help 2>/dev/null | sed -n 's/^  \([a-z][a-z-]*\) .*/\1/p')"
  elif [[ $word == -* ]]; then
    choices=$("$program" "$command" --help 2>/dev/null | sed -n 's/^  \(-.,\)\?\(--[a-z-]*\).*/\2/p')
  elif [[ $previous == --compress && $word == = ]]; then
    choices='lz4 zstd' word=
  elif [[ $previous == = && ${COMP_WORDS[COMP_CWORD - 2]} == --compress ]]; then
    choices='lz4 zstd'
  elif [[ $previous == dump || $previous == watch || $previous == -t ]]; then
    choices=$(cd /proc && echo [0-9]*)
  fi
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}
complete -o default -F _memimg memimg
