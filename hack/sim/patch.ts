// Changes what a function of the product does, from outside it. The compiler checks each name and signature.

import { unsafeCast } from "../../system/json.ts";

/** Takes the place of `F`, and may call it. */
type Wrapper<F> = F extends (...args: infer Args) => infer Result
  ? (real: F, ...args: Args) => Result
  : never;

export interface Patch {
  /** An export, which cannot be assigned to. `run.ts` bundles `standInFor` in its module's place. */
  exported?: { name: string };
  apply(): void;
}

/** Wraps a public method, for every instance of its class. */
export function wrapMethod<Instance, Name extends keyof Instance>(
  prototype: Instance,
  name: Name,
  wrapper: Wrapper<Instance[Name]>,
): Patch {
  type Method = (...args: unknown[]) => unknown;
  return {
    apply() {
      const real = unsafeCast<Method>(prototype[name]);
      prototype[name] = unsafeCast<Instance[Name]>(function (
        this: Instance,
        ...args: unknown[]
      ): unknown {
        return wrapper(unsafeCast<never>(real.bind(this)), ...args);
      });
    },
  };
}

/** Wraps an exported function, for every other module that calls it. */
export function wrapExport<Args extends unknown[], Result>(
  exported: (...args: Args) => Result,
  wrapper: NoInfer<Wrapper<(...args: Args) => Result>>,
): Patch {
  return { exported, apply: () => void Object.assign(exported, { wrapper }) };
}

/** The source of a module that is `specifier`, except that its export `name` calls what `apply` gives it. */
export function standInFor(specifier: string, name: string): string {
  return `
    import { ${name} as real } from ${JSON.stringify(specifier)};
    export * from ${JSON.stringify(specifier)};
    export const ${name} = (...args) => ${name}.wrapper(real, ...args);`;
}
