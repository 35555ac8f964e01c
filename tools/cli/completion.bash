# Bash completion for nmraid and nmraidd. Commands and options come from --help.
# shellcheck shell=bash

_nmraid_offer() {
  local word
  while IFS= read -r word; do
    [[ -n $word && $word == "$current"* ]] && COMPREPLY+=("$word")
  done
}

_nmraid_arrays() {
  "$1" status 2>/dev/null | sed -n 's/^\([A-Za-z0-9_][A-Za-z0-9_.-]*\): .*/\1/p'
}

# Bash may have cut the word at its '@', and then replaces only the part from there on.
_nmraid_offer_volumes() {
  local whole=${COMP_LINE:0:COMP_POINT} name
  whole=${whole##* }
  [[ $whole == *"$current" ]] || whole=$current
  while IFS= read -r name; do
    [[ $name == "$whole"* ]] && COMPREPLY+=("${name:${#whole}-${#current}}")
  done < <("$1" list --snapshots 2>/dev/null |
    sed -n -e 's/^\([A-Za-z0-9_.-]*\): .*/\1/p' -e 's|^  \([A-Za-z0-9_.-]*/[^ ]*\) .*|\1|p' |
    grep -E "$2")
}

# Sets `pattern` to what the names match that the command takes at this position, if it takes any.
_nmraid_choose_names() {
  # The parts of a word that bash has cut count as arguments.
  [[ $current == @* || $previous == @ ]] && position=0
  case $command:$position in
    list:0 | set:0 | resize:0 | flatten:0 | locate:0 | schedule:0 | receive:0 | sync:[01] | \
      snapshot:* | bookmark:*) pattern='^[^@]*$' ;;
    rollback:0 | clone:0 | hold:0 | release:0 | send:0 | diff:[01]) pattern=@ ;;
    destroy:0 | rename:0) pattern=/ ;;
    attach:0 | detach:0) pattern=. ;;
  esac
}

# Sets `position` to the number of positional arguments between word $1 and the cursor.
_nmraid_count_positionals() {
  local index word
  position=0
  for ((index = $1; index < COMP_CWORD; index++)); do
    word=${COMP_WORDS[index]}
    if [[ $word != -* ]]; then
      position=$((position + 1))
    elif [[ $help == *"  $word "[!\ ]* ]]; then
      index=$((index + 1))
    fi
  done
}

_nmraid() {
  local program=$1 current=$2 previous=$3 command=start first=1 help position pattern=
  COMPREPLY=()
  if [[ $program == *nmraidd ]]; then
    help=$("$program" --help)
  elif ((COMP_CWORD == 1)); then
    _nmraid_offer < <("$program" --help | sed -n 's/^  \(-h,\)\?\([a-z-]\+\) .*/\2/p')
    return 0
  else
    command=${COMP_WORDS[1]} first=2
    help=$("$program" "$command" --help 2>/dev/null)
  fi
  _nmraid_count_positionals "$first"
  _nmraid_choose_names

  # With nothing offered, bash completes file names.
  if [[ $previous == --code ]]; then
    _nmraid_offer < <(printf '%s\n' rs cauchy xor rw)
  elif [[ $previous == --format && $command == send ]]; then
    _nmraid_offer < <(printf '%s\n' nmraid rbd)
  elif [[ $previous == --due ]]; then
    _nmraid_offer < <(printf '%s\n' snapshots syncs all)
  elif [[ $previous == --format ]]; then
    _nmraid_offer < <(printf '%s\n' 1 2 3)
  elif [[ $previous == --driver ]]; then
    _nmraid_offer < <(printf '%s\n' nbd ublk)
  elif [[ $previous == --sector-size ]]; then
    _nmraid_offer < <(printf '%s\n' 512 4096)
  elif [[ $previous == --* && $help == *"  $previous "[!\ ]* ]]; then
    :
  elif [[ $current == -* ]]; then
    _nmraid_offer < <(sed -n 's/^  \(-h,\)\?\(--[a-z-]\+\).*/\2/p' <<<"$help")
  elif [[ -n $pattern ]]; then
    _nmraid_offer_volumes "$program" "$pattern"
    [[ $command == rename ]] && _nmraid_offer < <(_nmraid_arrays "$program")
  elif ((position == 0)) && [[ $command == volume ]]; then
    _nmraid_offer <<<create
  elif ((position == 0)) && [[ $command != create && $help == *$'\n  NAME '* ]]; then
    _nmraid_offer < <(_nmraid_arrays "${program/%nmraidd/nmraid}")
  elif ((position == 1)) && [[ $command == job ]]; then
    _nmraid_offer < <(printf '%s\n' pause resume cancel wait)
  elif ((position == 1)) && [[ $command == resize ]]; then
    _nmraid_offer <<<max
  fi
  return 0
}

complete -o default -F _nmraid nmraid nmraidd
