/** All that a converter may know besides its documents. */
export interface ConvertContext {
  cwd: string;
  home: string;
  /** The value of the label that this machine's nodes have. */
  machine: string;
  environment: Readonly<Record<string, string | undefined>>;
  /** Undefined if there is no such file. */
  readFile(path: string): Buffer | undefined;
  project?: string;
  profiles?: readonly string[];
  envFiles?: readonly string[];
}
