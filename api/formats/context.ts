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
  /** Absent where nothing can be uploaded, and so nothing built or shipped. */
  packer?: Packer;
  /** Set for `deploy`, under which services start first, variables go into Secrets, and binds are shipped. */
  isRelease?: boolean;
  /** Folders that go when the caller's own step ends, so that nothing lasting may be bound to them. */
  temporaryFolders?: readonly string[];
}

export interface BuildSource {
  folder: string;
  /** A path, which may lead out of the folder. */
  dockerfile?: string;
  /** The Dockerfile's text, in place of a file. */
  inline?: string;
}

/** Packs files for upload. What it returns are the digests of the pieces. Throws an InputError. */
export interface Packer {
  /** Undefined if there is no such Dockerfile. */
  context(source: BuildSource): { context: string[]; dockerfile: string | undefined } | undefined;
  /** Undefined if what is there is neither a file nor a folder. */
  files(path: string): string[] | undefined;
}
