import pLimit from "p-limit";
import { dig, sameJson, trusted } from "../../system/json.ts";
import type { Client } from "../client/client.ts";
import { diagnosticsFor, InvalidInput } from "../formats/diagnostic.ts";
import { builtIn } from "../objects/built-ins.ts";
import { Claims, claimsOf, ingressPortClaims } from "../objects/claims.ts";
import { CustomResourceDefinitions } from "../objects/crd.ts";
import { isKind, resourceOf } from "../objects/definition.ts";
import { Ingresses } from "../objects/ingress.ts";
import { type ApiObject, isDeleting, titleOf } from "../objects/meta.ts";
import { hasHostAccess, Namespaces } from "../objects/namespace.ts";
import { Nodes } from "../objects/node.ts";
import { Label } from "../objects/well-known.ts";
import type { Problem } from "../schema/problem.ts";
import { ApiError, refused, tolerating } from "../wire/status.ts";
import type { Wish } from "./check.ts";
import { merged } from "./merge.ts";
import { checkSameProject } from "./project.ts";
import { assertKeepsData, deleteWithTasks, findSuperseded, type Stored } from "./superseded.ts";

export interface Applied {
  wish: Wish;
  before: ApiObject | undefined;
  after: ApiObject;
  verb: "created" | "configured" | "unchanged";
}

const MAX_CONFLICTS = 20;

async function write(client: Client, wish: Wish, dryRun: boolean): Promise<Applied> {
  for (let conflicts = 0; ; conflicts++) {
    const before = await tolerating(
      ["StorageReadError"],
      client.find(wish.kind, wish.object.metadata),
    );
    checkSameProject(wish, before);
    if (before !== undefined && isDeleting(before))
      throw new ApiError(
        "Conflict",
        `${titleOf(before)} is being deleted; apply it again once it has gone`,
      );
    try {
      const object = merged(wish.object, before);
      const after = await (before === undefined
        ? client.create(wish.kind, object, { dryRun })
        : client.update(wish.kind, object, { dryRun }));
      return {
        wish,
        before,
        after,
        verb:
          before === undefined ? "created" : sameJson(before, after) ? "unchanged" : "configured",
      };
    } catch (error) {
      if (!refused(error, "Conflict", "AlreadyExists") || conflicts === MAX_CONFLICTS) throw error;
    }
  }
}

/** Asks the server what each write would do, and writes nothing. Throws with every refusal, each at its line. */
async function rehearse(client: Client, wishes: readonly Wish[]): Promise<Applied[]> {
  const outcomes = new Map<Wish, Applied>();
  const refusals: { wish: Wish; error: ApiError }[] = await clashesAmong(client, wishes);
  const grounds = (wish: Wish): boolean =>
    wish.kind === Namespaces ||
    wish.kind === CustomResourceDefinitions ||
    /^(Cluster)?Role$/.test(wish.kind.kind);
  for (const wave of [wishes.filter(grounds), wishes.filter((wish) => !grounds(wish))]) {
    const changing = Array.from(outcomes.values()).filter(({ verb }) => verb !== "unchanged");
    await pLimit(8).map(wave, async (wish) => {
      try {
        outcomes.set(
          wish,
          (await rehearseOnPaper(client, wish, changing)) ?? (await write(client, wish, true)),
        );
      } catch (error) {
        if (!(error instanceof ApiError) || error.code === 401 || error.code >= 500) throw error;
        refusals.push({ wish, error });
      }
    });
    if (refusals.length > 0) throw refusalOf(refusals);
  }
  return wishes.flatMap((wish) => outcomes.get(wish) ?? []);
}

/** The server cannot judge an object that rests on something which the same apply has yet to write. */
async function rehearseOnPaper(
  client: Client,
  wish: Wish,
  changing: readonly Applied[],
): Promise<Applied | undefined> {
  const { kind, object } = wish;
  const ground = (kindName: unknown, name: unknown): Applied | undefined =>
    changing.find(({ after }) => after.kind === kindName && after.metadata.name === name);
  const namespace = ground(Namespaces.kind, object.metadata.namespace);
  const definition = builtIn(kind.apiVersion, kind.kind);
  const needs = namespace === undefined ? [] : (definition?.hostAccess?.(trusted(object)) ?? []);
  if (needs.length > 0 && !hasHostAccess(namespace?.after)) {
    throw new ApiError("Forbidden", "", {
      problems: needs.map(({ path, message }) => ({
        path,
        message: `${message}, which needs the label ${Label.hostAccess}=true on its namespace`,
      })),
    });
  }
  const role = ground(dig(object, ["roleRef", "kind"]), dig(object, ["roleRef", "name"]));
  if (
    namespace?.verb !== "created" &&
    needs.length === 0 &&
    role?.verb !== "created" &&
    ground(CustomResourceDefinitions.kind, resourceOf(kind)) === undefined
  )
    return undefined;
  const before = await client.find(kind, object.metadata);
  const after = merged(object, before);
  return {
    wish,
    before,
    after,
    verb: before === undefined ? "created" : sameJson(before, after) ? "unchanged" : "configured",
  };
}

/** Each is fine alone, so the server would notice only half way through. */
async function clashesAmong(
  client: Client,
  wishes: readonly Wish[],
): Promise<{ wish: Wish; error: ApiError }[]> {
  const claims = new Claims();
  const ingresses = wishes.flatMap(({ object }) => (isKind(Ingresses, object) ? [object] : []));
  const nodes =
    ingresses.length === 0 ? undefined : await tolerating(["Forbidden"], client.list(Nodes));
  claims.add(ingressPortClaims(ingresses, nodes?.items ?? []));
  return wishes.flatMap((wish) => {
    const wanted = claimsOf(trusted(wish.object));
    const problems = claims.clashesWith(wanted);
    claims.add(wanted);
    return problems.length === 0
      ? []
      : [{ wish, error: new ApiError("Invalid", "", { problems }) }];
  });
}

function refusalOf(refusals: readonly { wish: Wish; error: ApiError }[]): Error {
  const problemsOf = (error: ApiError): readonly Problem[] =>
    error.problems.length > 0 ? error.problems : [{ path: [], message: error.message }];
  const invalidInput = new InvalidInput(
    refusals.flatMap(({ wish, error }) => diagnosticsFor(wish, problemsOf(error))),
  );
  const invalid = refusals.every(({ error }) =>
    refused(error, "Invalid", "BadRequest", "RequestEntityTooLarge"),
  );
  return invalid ? invalidInput : new Error(invalidInput.message);
}

export interface ApplyOptions {
  applied(applied: Applied): void;
  /** Hears of each object that is deleted to make way. */
  removed(found: Stored): void;
  /** These go before anything is written, along with any workload that a change of kind leaves behind. */
  removeFirst?: readonly Stored[];
  acceptLoss?: boolean;
  dryRun?: boolean;
}

/** Writes them in order, once the server has said that it would take them all. */
export async function applyAll(
  client: Client,
  wishes: readonly Wish[],
  { applied: told, removed, removeFirst = [], acceptLoss, dryRun }: ApplyOptions,
): Promise<Applied[]> {
  const superseded = (await findSuperseded(client, wishes)).filter(
    ({ object }) => !isDeleting(object),
  );
  if (acceptLoss !== true) assertKeepsData(superseded);
  const removals = Array.from(
    new Map(
      [...removeFirst, ...superseded].map((found) => [found.object.metadata.uid, found]),
    ).values(),
  );
  const rehearsed =
    dryRun || wishes.length + removals.length > 1 ? await rehearse(client, wishes) : [];
  for (const { kind, object } of removals)
    await tolerating(["NotFound"], client.delete(kind, object.metadata, { dryRun: true }));

  for (const found of removals) {
    if (dryRun !== true) await deleteWithTasks(client, found);
    removed(found);
  }
  if (dryRun === true) {
    for (const each of rehearsed) told(each);
    return rehearsed;
  }
  const done: Applied[] = [];
  for (const wish of wishes) {
    try {
      const applied = await write(client, wish, false);
      done.push(applied);
      told(applied);
    } catch (error) {
      throw error instanceof ApiError && error.code !== 401 && error.code < 500
        ? refusalOf([{ wish, error }])
        : error;
    }
  }
  return done;
}
