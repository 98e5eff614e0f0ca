# clean-up.sh FOLDER...: runs beside a lab on a bus, which tells it of each process set and process
# group. When its input ends, as it does however the lab ends, it kills them and removes the folders.
while read -r kind id; do
  case $kind in
  set) marks="$marks -e XEN_ARGO_LAB_MEMBER=$id" ;;
  group) groups="$groups -$id " ;;
  gone) groups=${groups%%" -$id "*}${groups#*" -$id "} ;;
  esac
done

for group in $groups; do kill -s KILL -- "$group"; done
# One may start another while we look.
for _ in $(seq 20); do
  pids=$(grep -lsF $marks /proc/[0-9]*/environ | cut -d/ -f3)
  [ -n "$pids" ] || break
  kill -s KILL $pids
done
rm -rf -- "$@"
