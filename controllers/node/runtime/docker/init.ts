import { posix } from "node:path";
import type Docker from "dockerode";

// As PID 1, a program ignores every signal that it has no handler for, and its exit kills the rest
// of the container at once. So a command runs under Docker's init, and a script also under a few
// lines of shell that wait for what it started. An image's own entrypoint is left as its author made it.

const SHELLS = new Set(["sh", "ash", "bash", "dash", "ksh", "zsh"]);
/** These are made to be PID 1, and some refuse to be anything else. */
const INITS = /^(init|systemd|tini(-static)?|dumb-init|catatonit|my_init|s6-.*|runit-init)$/;

/**
 * Its arguments are the longest wait in ticks of 50 ms, and the command. The init signals the whole
 * process group, so this only has to survive. The command runs in the foreground, because a shell
 * makes what it starts in the background ignore INT and QUIT.
 *
 * After the command, it waits for the other processes: during a stop until they end, and otherwise
 * until they have written nothing for a second, so that a filter can finish and a daemon cannot linger.
 */
const SCRIPT_WRAPPER = `unset TINI_KILL_PROCESS_GROUP
trap 'orchctl_stop=1' HUP INT QUIT TERM USR1 USR2 ALRM
exec 3>&2 2>/dev/null
[ -z "$orchctl_stop" ] || exit 143
(shift; exec "$@" 2>&3 3>&-)
code=$? ticks=$1 quiet=0 seen= told=
while [ "$ticks" -gt 0 ] && [ "$quiet" -lt 20 ]; do
  left= now=
  for p in /proc/[0-9]*; do
    read -r stat <"$p/stat" || continue
    set -- \${stat##*) }
    case \${p#/proc/}:$1:$2 in 1:* | $$:* | $PPID:* | *:Z:* | *:0) continue ;; esac
    [ -z "$orchctl_stop" ] || [ -n "$told" ] || [ "$3" = $$ ] || kill "\${p#/proc/}"
    written=; { read -r _; read -r _ written; } <"$p/io"
    left=1
    [ "\${written:-0}" = 0 ] || now="$now $p=$written"
  done
  [ -n "$left" ] || break
  if [ "$now" = "$seen" ] && [ -z "$orchctl_stop" ]; then quiet=$((quiet + 1)); else quiet=0; fi
  seen=$now told=$orchctl_stop ticks=$((ticks - 1))
  sleep 0.05
done
exit "$code"`;

export interface ImageCommand {
  Entrypoint?: string | string[] | null;
  Cmd?: string[] | null;
}

/** A container's config, changed so that a stop reaches its command and its output drains. `launcher` goes before a script's shell. */
export function withInit(
  config: Docker.ContainerCreateOptions,
  image: ImageCommand,
  graceMs: number,
  launcher: readonly string[] = [],
): Docker.ContainerCreateOptions {
  const { imageEntrypoint, imageArgs } = inheritedBy(config, image);
  const argv = [
    ...imageEntrypoint,
    ...[config.Entrypoint ?? []].flat(),
    ...(config.Cmd ?? []),
    ...imageArgs,
  ];
  const [program] = argv;
  if (program === undefined) return config;
  const HostConfig = { ...config.HostConfig, Init: true };

  const isImagesOwn = imageEntrypoint.length > 0 || imageArgs.length > 0;
  const shell = shellOf(argv) ?? (isImagesOwn || !isScriptFile(program) ? undefined : ["/bin/sh"]);
  if (shell !== undefined && !runsInit(argv)) {
    const ticks = Math.max(20, Math.ceil(graceMs / 50));
    return {
      ...config,
      Entrypoint: [...launcher, ...shell, "-c", SCRIPT_WRAPPER, "orchctl", String(ticks)],
      Cmd: argv,
      Env: [...(config.Env ?? []), "TINI_KILL_PROCESS_GROUP=1"],
      HostConfig,
    };
  }
  return isImagesOwn || runsInit(argv) ? config : { ...config, HostConfig };
}

function inheritedBy(
  config: Docker.ContainerCreateOptions,
  image: ImageCommand,
): { imageEntrypoint: string[]; imageArgs: string[] } {
  if (config.Entrypoint !== undefined) return { imageEntrypoint: [], imageArgs: [] };
  return {
    imageEntrypoint: [image.Entrypoint ?? []].flat(),
    imageArgs: config.Cmd?.length ? [] : (image.Cmd ?? []),
  };
}

/** The words that start a shell, if the command is one. It may be started through `env`. */
function shellOf([program = "", ...args]: readonly string[]): string[] | undefined {
  if (SHELLS.has(posix.basename(program))) return [program];
  const started = args.find((word) => !word.includes("=")) ?? "";
  const isShell = posix.basename(program) === "env" && SHELLS.has(posix.basename(started));
  return isShell ? [program, started] : undefined;
}

/** An entrypoint script hands over to a server, which signals its own workers. */
function isScriptFile(program: string): boolean {
  const name = posix.basename(program);
  return /\.(ba)?sh$/.test(name) && !name.includes("entrypoint");
}

/** Whether it is an init, or a script that hands over to one. */
function runsInit([program = "", ...args]: readonly string[]): boolean {
  const executed = args.flatMap((script) =>
    Array.from(script.matchAll(/\bexec +(\S+)/g), ([, word = ""]) => word),
  );
  return [program, ...executed].some((each) => INITS.test(posix.basename(each)));
}

/** Whether a container's first line is that of Docker's init or Podman's, which could not find the program. */
export function isProgramMissing(line: string): boolean {
  return /^(\[FATAL tini \(\d+\)\] exec .* failed|ERROR \(catatonit:\d+\): failed to exec pid1): No such file or directory\r?$/.test(
    line,
  );
}
