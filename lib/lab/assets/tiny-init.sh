#!/bin/busybox sh
# In a guest with no Node this stands in for the agent. It runs one command at a time, with no input.
. /lab/common.sh
stty raw -echo
echo '@@{"alive":true}'
while read -r request; do
  case $request in
  *'"hush":true'*) echo '@@{"hushed":true}' ;;
  *'"hush":false'*) echo '@@{"hushed":false}' ;;
  *'"shell":'*)
    id=${request#*'"id":'} && id=${id%%,*}
    shell=${request#*'"shell":"'}
    echo "${shell%%'"'*}" | base64 -d >/run/command
    sh /run/command </dev/null >/run/stdout 2>/run/stderr
    code=$?
    for stream in stdout stderr; do
      echo "@@{\"id\":$id,\"stream\":\"$stream\",\"data\":\"$(base64 /run/$stream | tr -d '\n')\"}"
    done
    echo "@@{\"id\":$id,\"code\":$code,\"signal\":null}"
    ;;
  esac
done
