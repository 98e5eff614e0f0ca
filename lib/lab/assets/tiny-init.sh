#!/bin/busybox sh
# In a guest with no Node this stands in for the agent. It runs one command at a time, with no input.
. /lab/common.sh
stty raw -echo
field() { text=${request#*"\"$1\":\""} && text=${text%%'"'*}; }
echo '@@{"call":0}'
while read -r request; do
  call=${request##*'"call":'} value=null
  field id && files=/run/program-$text
  case $request in
  *'"action":"spawn"'*)
    field command && echo "$text" | base64 -d >/run/command
    sh /run/command </dev/null >"$files.stdout" 2>"$files.stderr"
    value="[$?,null]"
    ;;
  *'"action":"read"'*)
    field stream && file=$files.$text
    [ ! -e "$file" ] || { value=\"$(base64 "$file" | tr -d '\n')\" && rm "$file"; }
    ;;
  esac
  echo "@@{\"call\":${call%%[!0-9]*},\"value\":$value}"
done
