//! Writes the CustomResourceDefinitions and their reference. It runs in the root of the repository.

fn main() -> std::io::Result<()> {
    for (name, yaml) in ebb_crds::definitions() {
        ["crds", "charts/ebb/files"].iter().try_for_each(|folder| std::fs::write(format!("{folder}/{name}"), &yaml))?;
    }
    std::fs::write("docs/fields.md", ebb_crds::reference())
}
