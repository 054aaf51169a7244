import { posix } from "node:path";
import type { Container } from "../../objects/task/container.ts";
import { sha256 } from "../../../system/digest.ts";
import { slug } from "../names.ts";
import type { Spot } from "../spot.ts";
import { lastOfEach, type Scoped } from "./layers.ts";
import type { Project, Service } from "./project.ts";
import type { LongMount } from "./service-schema.ts";
import { quantityOfSize } from "./shapes.ts";
import type { Backing, Stores } from "./stores.ts";

export type Mount = NonNullable<Container["volumeMounts"]>[number] & {
  /** Absent for an anonymous volume, which each replica has to itself. */
  backing?: Backing;
  /** Its path is relative, so only this machine has it. */
  local?: boolean;
  spot: Spot;
};

type Unnamed = Omit<Mount, "name">;

export function mountsOf({ fields }: Service, project: Project, stores: Stores): Mount[] {
  const volumes = fields.items("volumes").map(({ value, spot, scope }) => ({
    value: typeof value === "string" ? parseShort(value, spot) : value,
    spot,
    scope,
  }));
  const grants = (["configs", "secrets"] as const).flatMap((section) =>
    fields.items(section).flatMap(({ value, spot }) => {
      const { source, target, mode } = typeof value === "string" ? { source: value } : value;
      const found = stores.data(section, { value: source, spot }, mode ?? 0o444);
      const mountPath = posix.resolve(
        section === "secrets" ? "/run/secrets" : "/",
        target ?? source,
      );
      return found ? [{ mountPath, subPath: found.key, backing: found.backing, spot }] : [];
    }),
  );
  const mounts = [
    ...fields.every("shm_size").map(({ value, spot }) => inMemory("/dev/shm", value, spot)),
    ...fields.items("tmpfs").map(({ value, spot }) => tmpfsOf(value, spot)),
    ...lastOfEach(volumes, ({ value }) => posix.resolve(value.target)).map((entry) =>
      mountOf(entry, project, stores),
    ),
    ...grants,
  ];
  // An anonymous volume is found again by this name, so it depends on nothing but the path.
  return lastOfEach<Unnamed>(mounts, ({ mountPath }) => mountPath).map((mount) => ({
    name: `${slug(posix.basename(mount.mountPath), 20)}-${sha256(mount.mountPath).slice(0, 4)}`,
    ...mount,
  }));
}

const HARMLESS_OPTIONS = new Set(["ro", "rw", "nocopy", "cached", "delegated", "consistent"]);

/** `[SOURCE:]TARGET[:OPTIONS]` */
function parseShort(written: string, spot: Spot): LongMount {
  if (/^[A-Za-z]:\\|^[A-Za-z]:\/[^:]*:\//.test(written))
    throw spot.refusal("a Windows path cannot be mounted on a Linux node; use a relative path");
  const parts = written.split(":");
  const anonymous = parts.length === 1 || (parts.length === 2 && /^r[ow]$/.test(parts[1] ?? ""));
  const [source, target = "", flags = "", ...extra] = anonymous ? [undefined, ...parts] : parts;
  if (source === "") throw spot.refusal("its source is empty; is a variable not set?");
  if (!target.startsWith("/") || extra.length > 0)
    throw spot.refusal(`"${written}" must be [SOURCE:]/TARGET[:OPTIONS]`);
  const options = flags.split(",").filter(Boolean);
  const lost = options.filter((option) => !HARMLESS_OPTIONS.has(option));
  const unknown = lost.find((option) => !/^(z|Z|r?(shared|slave|private))$/.test(option));
  if (unknown !== undefined) throw spot.refusal(`"${unknown}" is not an option such as ro or rw`);
  if (lost.length > 0) spot.warn(`the option ${lost.join()} is not honoured`);
  return {
    source,
    target,
    read_only: options.includes("ro") || undefined,
    volume: { nocopy: options.includes("nocopy") },
  };
}

function mountOf(
  { value, spot, scope }: Scoped<LongMount>,
  { loader }: Project,
  stores: Stores,
): Unnamed {
  const { source, target, type = /^[./~]/.test(source ?? "") ? "bind" : "volume" } = value;
  const mountPath = posix.resolve(target);
  const common = { mountPath, readOnly: value.read_only, subPath: value.volume?.subpath, spot };
  if (type === "tmpfs") return { ...common, ...inMemory(mountPath, value.tmpfs?.size, spot) };
  if (!source && type === "bind")
    throw spot.refusal("a bind needs a source; is a variable not set?");
  if (!source) return common;

  const found =
    type === "bind"
      ? { value: source, spot, scope }
      : stores.volume({ value: source, spot }, value.volume?.nocopy !== true);
  if (!("scope" in found)) return { ...common, backing: found };
  if (value.bind?.create_host_path === false)
    spot.at("bind", "create_host_path").warn("is not honoured: a missing folder is made");
  return {
    ...common,
    backing: { hostPath: { path: loader.pathOf(found.value, found.scope) } },
    local: !found.value.startsWith("/") || found.value.startsWith(`${found.scope.folder}/`),
  };
}

/** `TARGET[:OPTIONS]` */
function tmpfsOf(written: string, spot: Spot): Unnamed {
  const [target = "", flags = ""] = written.split(":");
  if (!target.startsWith("/")) throw spot.refusal('must start with "/"');
  const options = flags.split(",").filter(Boolean);
  const size = quantityOfSize(options.find((each) => each.startsWith("size="))?.slice(5) ?? "");
  const lost = options.filter(
    (each) =>
      !/^(r[ow]|no(exec|suid|dev)|mode=1777)$/.test(each) && !(size && each.startsWith("size=")),
  );
  if (lost.length > 0) spot.warn(`the option ${lost.join()} is not honoured`);
  return {
    ...inMemory(posix.resolve(target), size, spot),
    readOnly: options.includes("ro") || undefined,
  };
}

function inMemory(mountPath: string, sizeLimit: string | undefined, spot: Spot): Unnamed {
  return { mountPath, backing: { emptyDir: { medium: "Memory", sizeLimit } }, spot };
}
