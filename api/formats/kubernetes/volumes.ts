import type { Container } from "../../objects/task/container.ts";
import { DEFAULT_FILE_MODE, type TaskVolume } from "../../objects/task/volumes.ts";
import { slug } from "../names.ts";
import type { Written } from "../field-location.ts";
import type { PodContainer } from "./container-schema.ts";
import type { DataKeys } from "./data-keys.ts";
import type { PodVolume } from "./pod-schema.ts";

type Mount = NonNullable<Container["volumeMounts"]>[number];

/** One of a pod's volumes as ours, and what a mount of it becomes. */
export interface Mountable {
  volumes: TaskVolume[];
  mount(mount: Mount): Mount[];
}

export function mountableOf(written: Written<PodVolume>, dataKeys: DataKeys): Mountable {
  const {
    name,
    persistentVolumeClaim: claim,
    projected,
    hostPath,
    configMap,
    secret,
    emptyDir,
  } = written.value;
  if (projected !== undefined) return projectionOf(written, dataKeys);
  if (claim !== undefined) {
    return {
      volumes: [{ name, volume: { name: claim.claimName } }],
      mount: (mount) => [{ ...mount, readOnly: claim.readOnly || mount.readOnly }],
    };
  }
  const sourced = hostPath ?? configMap ?? secret;
  return whole({
    name,
    hostPath,
    configMap,
    secret,
    emptyDir: sourced ? emptyDir : (emptyDir ?? {}),
  });
}

function whole(volume: TaskVolume): Mountable {
  return { volumes: [volume], mount: (mount) => [mount] };
}

/** Several sources share a folder by having each of their files mounted alone, so their names must be known. */
function projectionOf(
  { value: { name, projected }, location }: Written<PodVolume>,
  dataKeys: DataKeys,
): Mountable {
  const { sources = [], defaultMode } = projected ?? {};
  const parts = sources.flatMap(({ secret, configMap }, i) => {
    const given = secret ?? configMap;
    if (given === undefined) return [];
    const files = { items: given.items, optional: given.optional, defaultMode };
    const backing = secret
      ? { secret: { secretName: given.name, ...files } }
      : { configMap: { name: given.name, ...files } };
    const paths =
      given.items?.map(({ path }) => path) ?? dataKeys(secret ? "secrets" : "config", given.name);
    return [{ volume: { name: slug(`${name}-${i}`, 63), ...backing }, paths, i }];
  });
  if (parts.length <= 1) return whole({ ...(parts[0]?.volume ?? { emptyDir: {} }), name });
  for (const { i } of parts.filter(({ paths }) => paths === undefined)) {
    location
      .at("projected", "sources", i)
      .warn("is not honoured: list its items, or apply it in the same command");
  }
  return {
    volumes: parts.flatMap(({ volume, paths }) => (paths === undefined ? [] : [volume])),
    mount: ({ mountPath, subPath }) =>
      parts.flatMap(({ volume, paths = [] }) =>
        paths
          .filter((path) => subPath === undefined || `${path}/`.startsWith(`${subPath}/`))
          .map((path) => ({
            name: volume.name,
            mountPath:
              subPath === undefined
                ? `${mountPath.replace(/\/$/, "")}/${path}`
                : mountPath + path.slice(subPath.length),
            subPath: path,
          })),
      ),
  };
}

/** Gives a pod's `fsGroup` the files of a Secret or ConfigMap, unless anyone can read them already. */
export function readableBy(gid: number | undefined, volume: TaskVolume): TaskVolume {
  const { secret, configMap } = volume;
  const { items, defaultMode = DEFAULT_FILE_MODE } = secret ?? configMap ?? {};
  const modes = items?.map(({ mode }) => mode ?? defaultMode) ?? [defaultMode];
  if (gid === undefined || modes.every((mode) => mode & 0o004)) return volume;
  const access = {
    gid,
    defaultMode: defaultMode | 0o040,
    items: items?.map((item) => ({ ...item, mode: (item.mode ?? defaultMode) | 0o040 })),
  };
  return {
    ...volume,
    secret: secret && { ...secret, ...access },
    configMap: configMap && { ...configMap, ...access },
  };
}

export function mountsOf(
  container: PodContainer,
  volumes: ReadonlyMap<string, Mountable>,
): Mount[] {
  return (container.volumeMounts ?? []).flatMap(({ name, mountPath, subPath, readOnly }) => {
    const mount = {
      name,
      mountPath: mountPath.replace(/^\/?/, "/"),
      subPath: subPath || undefined,
      readOnly,
    };
    return volumes.get(name)?.mount(mount) ?? [mount];
  });
}
