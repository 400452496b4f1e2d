pub fn play(
    _: crate::experiment::Scene,
    _: u64,
    _: Option<std::path::PathBuf>,
    _: Option<std::path::PathBuf>,
) -> crate::Result<()> {
    Ok(())
}
