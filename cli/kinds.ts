import type { Client } from "../api/client/client.ts";
import {
  discoverKinds,
  type Found,
  type NamedKind,
  preferredVersions,
} from "../api/client/discovery.ts";
import { BUILT_INS } from "../api/objects/built-ins.ts";
import { groupOf, type Kind } from "../api/objects/definition.ts";
import type { Ref } from "../api/objects/meta.ts";
import { didYouMean } from "../api/schema/field-error.ts";
import { badUsage } from "./exit.ts";
import type { SelectionFlags } from "./flags.ts";
import type { Session } from "./session.ts";

function namesOf(kind: NamedKind): string[] {
  const names = [kind.plural, kind.singular, kind.kind.toLowerCase(), ...(kind.shortNames ?? [])];
  return [...names, ...names.map((name) => `${name}.${groupOf(kind.apiVersion)}`)];
}

export function builtInNamed(word: string): (typeof BUILT_INS)[number] | undefined {
  return BUILT_INS.find((kind) => namesOf(kind).includes(word.toLowerCase()));
}

/** The kinds that a word such as `tasks`, `deploy`, `all` or `runs,tasks` stands for. */
export async function kindsNamed(client: Client, words: string): Promise<NamedKind[]> {
  const kinds: NamedKind[] = [];
  for (const word of words.toLowerCase().split(",")) {
    const builtIn = builtInNamed(word);
    const known =
      builtIn === undefined ? preferredVersions(await discoverKinds(client)) : [builtIn];
    const named = known.find((kind) => namesOf(kind).includes(word));
    const found =
      named === undefined ? known.filter(({ categories }) => categories?.includes(word)) : [named];
    const hint = /^(po|pods?|jobs?)$/.test(word)
      ? '; what runs here is a "task"'
      : didYouMean(
          word,
          known.map(({ plural }) => plural),
        );
    if (found.length === 0) throw badUsage(`there is no kind "${word}"${hint}`);
    kinds.push(...found);
  }
  return kinds;
}

export interface Wanted {
  kind: NamedKind;
  /** Absent for all of the kind. */
  name?: string;
}

type Selecting = SelectionFlags & { fieldSelector?: string };

/** Flags that select objects would be passed over where `instead` has named them. */
export function refuseSelection(flags: Selecting, instead: string): void {
  const given = {
    "-l": flags.selector,
    "--field-selector": flags.fieldSelector,
    "-A": flags.allNamespaces,
  };
  const [flag] = Object.entries(given).find(([, value]) => value !== undefined) ?? [];
  if (flag !== undefined) {
    throw badUsage(`${flag} selects from a whole kind, and does not go with ${instead}`);
  }
}

/** Reads `KIND`, `KIND NAME...` or `KIND/NAME...`. With a `usual` kind, bare names are of that kind. */
export async function parseTargets(
  client: Client,
  args: readonly string[],
  flags: Selecting = {},
  usual?: NamedKind,
): Promise<Wanted[]> {
  const wanted = await targetsIn(client, args, usual);
  if (wanted.some(({ name }) => name !== undefined)) refuseSelection(flags, "a name");
  return wanted;
}

async function targetsIn(
  client: Client,
  args: readonly string[],
  usual?: NamedKind,
): Promise<Wanted[]> {
  const [first = "", ...names] = args;
  const bare = usual !== undefined && (names.length === 0 || builtInNamed(first) === undefined);
  if (!first.includes("/") && !bare) {
    return (await kindsNamed(client, first)).flatMap((kind) =>
      names.length === 0 ? [{ kind }] : names.map((name) => ({ kind, name })),
    );
  }
  const wanted: Wanted[] = [];
  for (const arg of args) {
    const [, word, name = arg] = /^([^/]+)\/(.+)$/.exec(arg) ?? [];
    const [kind] = word === undefined ? [usual] : await kindsNamed(client, word);
    if (kind === undefined) throw badUsage(`"${arg}" must be KIND/NAME, like the others`);
    wanted.push({ kind, name });
  }
  return wanted;
}

export function refIn({ namespace }: Session, kind: Kind, name: string): Ref {
  return kind.namespaced ? { namespace, name } : { name };
}

/** The objects that arguments and flags name. A whole kind is taken only with `all` or a selector. */
export async function findTargets(
  session: Session,
  args: readonly string[],
  flags: SelectionFlags & { all?: boolean },
  usual?: NamedKind,
): Promise<Found[]> {
  const { client, namespace } = session;
  const found: Found[] = [];
  for (const { kind, name } of await parseTargets(
    client,
    args,
    flags,
    flags.selector === undefined && !flags.all ? usual : undefined,
  )) {
    if (name !== undefined) {
      found.push({ kind, object: await client.get(kind, refIn(session, kind, name)) });
    } else if (!flags.all && flags.selector === undefined) {
      throw badUsage(`name the ${kind.singular}, as in ${kind.singular}/NAME`);
    } else {
      const { items } = await client.list(kind, {
        namespace: flags.allNamespaces ? undefined : namespace,
        labelSelector: flags.selector,
      });
      found.push(...items.map((object) => ({ kind, object })));
    }
  }
  return found;
}

export async function findOne(
  session: Session,
  args: readonly string[],
  usual?: NamedKind,
): Promise<Found> {
  const [found, ...others] = await findTargets(session, args, {}, usual);
  if (found === undefined || others.length > 0) throw badUsage("name exactly one object");
  return found;
}
