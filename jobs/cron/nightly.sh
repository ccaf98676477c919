#!/bin/sh
# Usage: nightly.sh JOB OUT [more options for bigms run]
# Silent on success, so that cron sends mail only on failure. The logs go to LOG_DIR,
# which is beside the output or, for one on S3, in the home folder.
set -u
job=$1
out=${2%/}
shift 2
case $out in
s3://*) logs=${LOG_DIR:-$HOME/bigms-logs/${out#s3://}} ;;
*) logs=${LOG_DIR:-$out-logs} ;;
esac
mkdir -p "$logs"
log="$logs/$(date +%Y-%m-%dT%H%M%S)"

# A run that overstays is stopped cleanly, and the next one resumes from its checkpoint.
timeout --preserve-status --kill-after=60 "${TIME_LIMIT:-6h}" \
    "${BIGMS:-bigms}" run "$job" --out "$out" --log-format json "$@" >"$log.txt" 2>"$log.jsonl"
status=$?
if [ "$status" -ne 0 ]; then
    echo "bigms exited with status $status. The end of $log.jsonl:" >&2
    tail -n 3 "$log.jsonl" >&2
fi
exit "$status"
