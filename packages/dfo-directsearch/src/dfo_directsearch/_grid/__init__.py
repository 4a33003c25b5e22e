"""Integer and stepped variables: the models' steps on their grid."""
